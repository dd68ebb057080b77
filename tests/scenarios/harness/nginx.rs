//! nginx as an origin of real files.

use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use tempfile::TempDir;

use super::{Process, Viewer, daemon, dead_address, scratch, wait_until};

pub struct Nginx {
    pub address: SocketAddr,
    _process: Process,
    directory: TempDir,
}

impl Nginx {
    pub fn serving(root: &Path) -> Self {
        let (reserved, address) = dead_address();
        let directory = scratch();
        let (root, own) = (root.display(), directory.path().display());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path \"{own}/{kind}\";"))
            .concat();
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let settings = format!(
            "{user} daemon off; master_process off; pid \"{own}/pid\"; events {{}}
            http {{
                {temporary}
                log_format bytes '$body_bytes_sent $uri';
                access_log \"{own}/bytes.log\" bytes;
                server {{
                    listen {address};
                    root \"{root}\";
                    expires 1h;
                    location ~ live.*m3u8 {{ expires 1s; }}
                    location = /ping {{ return 204; }}
                }}
            }}"
        );
        let file = directory.path().join("nginx.conf");
        std::fs::write(&file, settings).unwrap();
        drop(reserved);
        let process = Process::start(daemon("nginx").args(["-e", "stderr", "-c"]).arg(file));
        wait_until("nginx listens", || TcpStream::connect(address).is_ok());
        Self { address, _process: process, directory }
    }

    pub fn body_bytes(&self) -> u64 {
        self.answers().iter().map(|(_, bytes)| bytes).sum()
    }

    /// Each answer's path, and the size of its body.
    pub fn answers(&self) -> Vec<(String, u64)> {
        // It has one thread, so by this answer it has logged all earlier ones.
        Viewer::connect(self.address).send("GET /ping", &[]).finish();
        let log = std::fs::read_to_string(self.directory.path().join("bytes.log")).unwrap();
        log.lines()
            .filter_map(|line| line.split_once(' '))
            .map(|(bytes, path)| (path.into(), bytes.parse().unwrap()))
            .collect()
    }
}
