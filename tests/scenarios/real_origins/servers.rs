//! Real web servers on loopback, each set up as its documentation suggests for static files. None of them
//! looks for updates or opens a second port.

use std::any::Any;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use super::site::{BUCKET, Site};
use crate::harness::*;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

pub struct Server {
    pub name: &'static str,
    pub address: SocketAddr,
    /// Whether it gzips text for those who accept that.
    pub compresses: bool,
    _running: Box<dyn Any + Send + Sync>,
}

impl Server {
    pub fn nginx(root: &Path) -> Self {
        let nginx = Nginx::serving_with(
            root,
            "types { text/plain txt; } default_type video/mp4;
            gzip on; gzip_types text/plain; gzip_vary on; gzip_proxied any;",
        );
        Self { name: "nginx", address: nginx.address, compresses: true, _running: Box::new(nginx) }
    }

    pub fn apache(root: &Path) -> Self {
        Self::start("Apache", true, |address, own| {
            let modules = ["mpm_event", "authz_core", "mime", "filter", "deflate", "headers"]
                .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"))
                .concat();
            let settings = format!(
                "{modules}
                ServerName localhost
                Listen {address}
                User nobody
                Group nogroup
                PidFile pid
                DefaultRuntimeDir .
                ErrorLog /dev/stderr
                ThreadsPerChild 64
                MaxRequestWorkers 64
                DocumentRoot \"{}\"
                TypesConfig /dev/null
                AddType text/plain .txt
                AddType video/mp4 .mp4
                AddOutputFilterByType DEFLATE text/plain
                Header set Cache-Control max-age=3600\n",
                root.display()
            );
            std::fs::write(own.path().join("apache.conf"), settings).unwrap();
            let mut command = daemon("apache2");
            // With `-X` it is one process, so no worker outlives the test.
            command.args(["-X", "-f", "apache.conf", "-d"]).arg(own.path());
            command
        })
    }

    pub fn caddy(root: &Path) -> Self {
        Self::start("Caddy", true, |address, own| {
            let settings = format!(
                "{{
                    admin off
                    auto_https off
                }}
                :{} {{
                    bind {}
                    root * \"{}\"
                    encode gzip
                    header Cache-Control max-age=3600
                    file_server
                }}\n",
                address.port(),
                address.ip(),
                root.display()
            );
            std::fs::write(own.path().join("Caddyfile"), settings).unwrap();
            let mut command = daemon("caddy");
            command.arg("run").envs(["XDG_CONFIG_HOME", "XDG_DATA_HOME"].map(|name| (name, own.path())));
            command
        })
    }

    pub fn express(root: &Path) -> Self {
        Self::start("Express", true, |address, _| {
            let mut command = Command::new("node");
            command.arg(format!("{CHECKOUT}/tests/web/express.js")).arg(address.port().to_string()).arg(root);
            command
        })
    }

    pub fn python(root: &Path) -> Self {
        Self::start("http.server", false, |address, _| {
            let mut command = Command::new("python3");
            command.args(["-m", "http.server", "--bind", "127.0.0.1", "--directory"]).arg(root);
            command.arg(address.port().to_string());
            command
        })
    }

    /// The site is uploaded to a bucket that anyone may read.
    pub fn minio(site: &Site) -> Self {
        let minio = Minio::with_bucket(BUCKET, &site.path().join(BUCKET));
        minio.make_public(BUCKET);
        Self { name: "MinIO", address: minio.address, compresses: false, _running: Box::new(minio) }
    }

    /// `command` is given the address, and the directory in which the server will run.
    fn start(
        name: &'static str,
        compresses: bool,
        command: impl FnOnce(SocketAddr, &TempDir) -> Command,
    ) -> Self {
        let ((reserved, address), own) = (dead_address(), scratch());
        // A server that sets this too can bind while no other test can be given the port.
        reserved.set_reuse_address(true).unwrap();
        let process = Process::listening(command(address, &own).current_dir(&own), address);
        Self { name, address, compresses, _running: Box::new((process, own)) }
    }
}
