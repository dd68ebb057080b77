//! MinIO on loopback, which verifies signatures as S3 does. It neither looks for updates nor opens a second port.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use tempfile::TempDir;

use super::{Process, dead_address, output_of, scratch, wait_until};

const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub struct Minio {
    pub address: SocketAddr,
    _process: Process,
    _directory: TempDir,
}

impl Minio {
    pub const REGION: &str = "us-east-1";
    pub const ACCESS_KEY: &str = "minio-access-key";
    pub const SECRET_KEY: &str = "minio-secret-key";
    /// A request with the host `BUCKET.s3.test` is for that bucket.
    pub const DOMAIN: &str = "s3.test";

    /// Starts a server with one private bucket, which holds the files under `directory`.
    pub fn with_bucket(bucket: &str, directory: &Path) -> Self {
        let ((reserved, address), own) = (dead_address(), scratch());
        // MinIO sets this too, so it can bind while no other test can be given the port.
        reserved.set_reuse_address(true).unwrap();
        let installed = concat!(env!("CARGO_MANIFEST_DIR"), "/target/minio/bin");
        let mut command = Command::new("minio");
        command.args(["server", "data", "--address", &address.to_string()]).current_dir(&own).env_clear();
        command.env("PATH", format!("{installed}:{}", std::env::var("PATH").unwrap_or_default()));
        command.env("HOME", own.path()).envs([
            ("MINIO_ROOT_USER", Self::ACCESS_KEY),
            ("MINIO_ROOT_PASSWORD", Self::SECRET_KEY),
            ("MINIO_SITE_REGION", Self::REGION),
            ("MINIO_DOMAIN", Self::DOMAIN),
        ]);
        command.envs(["MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"].map(|name| (name, "off")));
        let minio = Self { address, _process: Process::listening(&mut command, address), _directory: own };
        wait_until("MinIO makes the bucket", || minio.send("PUT", &format!("/{bucket}"), &[]).is_ok());
        minio.upload(&format!("/{bucket}"), directory);
        minio
    }

    /// Uploads all files under `directory` to below `target`, such as `/films`. They stay fresh for an hour.
    pub fn upload(&self, target: &str, directory: &Path) {
        for entry in directory.read_dir().unwrap().map(Result::unwrap) {
            let (name, path) = (entry.file_name().into_string().unwrap(), entry.path());
            let target = format!("{target}/{}", utf8_percent_encode(&name, ENCODED));
            if path.is_dir() {
                self.upload(&target, &path);
                continue;
            }
            let kind = match name.rsplit('.').next() {
                Some("m3u8") => "Content-Type: application/vnd.apple.mpegurl",
                Some("html") => "Content-Type: text/html",
                _ => "Content-Type: application/octet-stream",
            };
            let arguments = ["-H", "Cache-Control: max-age=3600", "-H", kind, "-T", path.to_str().unwrap()];
            self.send("PUT", &target, &arguments).unwrap();
        }
    }

    /// Lets anybody read the bucket's objects.
    pub fn make_public(&self, bucket: &str) {
        let policy = serde_json::json!({
            "Version": "2012-10-17",
            "Statement": [{
                "Effect": "Allow",
                "Principal": "*",
                "Action": "s3:GetObject",
                "Resource": format!("arn:aws:s3:::{bucket}/*"),
            }],
        });
        self.send("PUT", &format!("/{bucket}?policy="), &["--json", &policy.to_string()]).unwrap();
    }

    /// The keys of a `[[link]]` to `path`, such as `/films`, with the owner's credentials.
    pub fn link(&self, path: &str) -> String {
        let (region, access_key, secret_key) = (Self::REGION, Self::ACCESS_KEY, Self::SECRET_KEY);
        format!(
            "url = 'http://{}{path}'\n\
             s3 = {{ region = '{region}', access_key = '{access_key}', secret_key = '{secret_key}' }}\n",
            self.address
        )
    }

    /// A new access key, secret key and session token from MinIO's STS.
    pub fn temporary_credentials(&self) -> [String; 3] {
        let answer =
            output_of(self.curl("sts", "/").args(["-d", "Action=AssumeRole&Version=2011-06-15"])).unwrap();
        ["<AccessKeyId>", "<SecretAccessKey>", "<SessionToken>"]
            .map(|tag| answer.split_once(tag).unwrap().1.split('<').next().unwrap().into())
    }

    /// Sends a request that `curl` signs as the bucket's owner. `arguments` are curl's.
    pub fn send(&self, method: &str, target: &str, arguments: &[&str]) -> Result<String, String> {
        let unsigned = "x-amz-content-sha256: UNSIGNED-PAYLOAD";
        output_of(self.curl("s3", target).args(["-X", method, "-H", unsigned]).args(arguments))
    }

    fn curl(&self, service: &str, target: &str) -> Command {
        let mut curl = Command::new("curl");
        curl.args(["-q", "-gfsS", "--noproxy", "*"]);
        curl.args(["--user", &format!("{}:{}", Self::ACCESS_KEY, Self::SECRET_KEY)]);
        curl.args(["--aws-sigv4", &format!("aws:amz:{}:{service}", Self::REGION)]);
        curl.arg(format!("http://{}{target}", self.address));
        curl
    }
}
