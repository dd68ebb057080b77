//! Tokens from their makers' own tools: PyJWT, Akamai's `akamai-edgeauth`, and `openssl` as in nginx's manual.

use std::path::Path;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use super::output_of;

/// Runs a script that has `jwt`, `EdgeAuth` and the time as `now`. Returns the lines that it prints.
pub fn python<const LINES: usize>(directory: &Path, script: &str) -> [String; LINES] {
    let script: Vec<_> = script.lines().map(str::trim).collect();
    let imports = "import json, time, jwt\nfrom akamai.edgeauth import EdgeAuth\nnow = int(time.time())";
    let mut python = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/target/site-tools/bin/python"));
    python.arg("-c").arg(format!("{imports}\n{}", script.join("\n"))).env("PYTHONUTF8", "1");
    let output = output_of(python.current_dir(directory)).unwrap();
    output.lines().map(String::from).collect::<Vec<_>>().try_into().unwrap()
}

/// The hash of a `secure_link`.
pub fn md5_of(text: &str) -> String {
    let pipe = r#"printf %s "$0" | openssl md5 -binary | openssl base64 | tr +/ -_ | tr -d ="#;
    output_of(Command::new("sh").args(["-c", pipe, text])).unwrap().trim().into()
}

/// The time in so many `seconds`, in seconds since 1970.
pub fn in_seconds(seconds: i64) -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as i64 + seconds
}
