//! nginx as an origin of real files, or as a cache to compare with.

use std::net::SocketAddr;
use std::path::Path;

use tempfile::TempDir;

use super::{Process, Viewer, daemon, dead_address, scratch};

pub struct Nginx {
    pub address: SocketAddr,
    _process: Process,
    directory: TempDir,
}

impl Nginx {
    pub fn serving(root: &Path) -> Self {
        Self::serving_with(root, "")
    }

    /// `directives` go into its `server` block.
    pub fn serving_with(root: &Path, directives: &str) -> Self {
        let root = root.display();
        Self::start(|address, own| {
            format!(
                "log_format bytes '$body_bytes_sent $uri';
                access_log \"{own}/bytes.log\" bytes;
                server {{
                    listen {address};
                    root \"{root}\";
                    expires 1h;
                    location ~ live.*(m3u8|mpd) {{ expires 1s; }}
                    location = /ping {{ return 204; }}
                    {directives}
                }}"
            )
        })
    }

    /// A plain `proxy_cache`. It keeps no list of its answers.
    pub fn before(origin: SocketAddr) -> Self {
        Self::start(|address, own| {
            format!(
                "access_log off;
                sendfile on;
                proxy_cache_path \"{own}/cache\" keys_zone=edge:8m inactive=1d use_temp_path=off;
                upstream origin {{ server {origin}; keepalive 64; }}
                server {{
                    listen {address};
                    proxy_http_version 1.1;
                    proxy_set_header Connection '';
                    proxy_buffers 16 64k;
                    proxy_cache edge;
                    proxy_cache_lock on;
                    proxy_cache_valid 200 1h;
                    location / {{ proxy_pass http://origin; }}
                }}"
            )
        })
    }

    /// `http` makes that block from the address and the server's own directory.
    pub fn start(http: impl FnOnce(SocketAddr, &str) -> String) -> Self {
        let (reserved, address) = dead_address();
        let directory = scratch();
        let own = directory.path().to_str().unwrap();
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path \"{own}/{kind}\";"))
            .concat();
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let settings = format!(
            "{user} daemon off; master_process off; pid \"{own}/pid\"; events {{ worker_connections 1024; }}
            http {{ {temporary} {} }}",
            http(address, own)
        );
        let file = directory.path().join("nginx.conf");
        std::fs::write(&file, settings).unwrap();
        drop(reserved);
        let process = Process::listening(daemon("nginx").args(["-e", "stderr", "-c"]).arg(file), address);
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
