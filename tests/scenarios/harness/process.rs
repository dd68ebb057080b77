//! Child processes that end with their test, and whose log a test can wait on.

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::wait_until;

/// A directory on the same disk as the build, since `/tmp` may be RAM.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

/// The binary, with arguments that are split at spaces, and without the developer's own variables.
pub fn forebay(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_forebay"));
    command.args(arguments.split_whitespace()).env_clear();
    command
}

/// A server from a package, which may be in `/usr/sbin`.
pub fn daemon(program: &str) -> Command {
    let mut command = Command::new(program);
    command.env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default()));
    command
}

/// Standard output of a command that succeeds, or else its standard error.
pub fn output_of(command: &mut Command) -> Result<String, String> {
    let output = command.stdin(Stdio::null()).output();
    let output = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; use tools/test"));
    let [out, log] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    if output.status.success() { Ok(out) } else { Err(log) }
}

pub fn synthetic_origin(arguments: &str) -> (Process, SocketAddr) {
    let mut process = Process::start(&mut forebay(&format!("origin --listen 127.0.0.1:0 {arguments}")));
    let address = process.address_after(" on http://");
    (process, address)
}

/// The report, and whether the run counted as a success.
pub fn load(server: SocketAddr, arguments: &str) -> (serde_json::Value, bool) {
    let output = forebay(&format!("load http://{server} --json {arguments}")).output().unwrap();
    (serde_json::from_slice(&output.stdout).unwrap(), output.status.success())
}

pub struct Process {
    child: Child,
    log: Arc<Mutex<String>>,
    logger: Option<JoinHandle<()>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let spawned = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; use tools/test"));
        let (log, lines) =
            (Arc::new(Mutex::new(String::new())), BufReader::new(child.stderr.take().unwrap()));
        let written = log.clone();
        let logger = std::thread::spawn(move || {
            for line in lines.lines().map_while(Result::ok) {
                *written.lock().unwrap() += &(line + "\n");
            }
        });
        Self { child, log, logger: Some(logger) }
    }

    /// Starts a server, and waits until it accepts connections at `address`.
    pub fn listening(command: &mut Command, address: SocketAddr) -> Self {
        let mut process = Self::start(command);
        wait_until(&format!("{command:?} listens"), || {
            assert!(!process.has_ended(), "{command:?} ended with {}", process.wait());
            TcpStream::connect(address).is_ok()
        });
        process
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Waits for a line of the log in which an address follows `words`.
    pub fn address_after(&mut self, words: &str) -> SocketAddr {
        wait_until(words, || self.log().contains(words) || self.has_ended());
        self.logged_address(words)
    }

    pub fn logged_address(&self, words: &str) -> SocketAddr {
        let log = self.log();
        let (_, rest) = log.split_once(words).unwrap_or_else(|| panic!("it has not said {words:?}:\n{log}"));
        rest.split(['/', '\n']).next().unwrap().parse().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process ends", || self.has_ended());
        self.logger.take().map(JoinHandle::join);
        self.child.wait().unwrap()
    }

    /// A number from `/proc/PID/status` or `/proc/PID/io`.
    pub fn kernel_count(&self, file: &str, key: &str) -> u64 {
        let text = std::fs::read_to_string(format!("/proc/{}/{file}", self.id())).unwrap();
        let line = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).unwrap();
        line.split_whitespace().next().unwrap().parse().unwrap()
    }

    pub fn peak_resident_bytes(&self) -> u64 {
        self.kernel_count("status", "VmHWM") << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the log of process {}:\n{}", self.id(), self.log());
        }
    }
}
