//! An edge that can be upgraded, and an origin whose content can be changed.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::harness::*;

/// It runs from the symbolic link `forebay` in its directory. All its processes end when it is dropped.
pub struct Router {
    pub edge: Edge,
    /// The process that accepts connections.
    pub pid: u32,
    group: Pid,
}

impl Router {
    /// The settings `workers`, `http.listen` and `admin.listen` come first, so that a test can edit them.
    pub fn start(origin: &Origin, settings: &str) -> Self {
        Self::start_with(origin, settings, |_| {})
    }

    pub fn start_with(origin: &Origin, settings: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let directory = scratch();
        let program = directory.path().join("forebay");
        std::os::unix::fs::symlink(env!("CARGO_BIN_EXE_forebay"), &program).unwrap();
        let settings = format!(
            "workers = 2\nhttp.listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\n\
             admission.policy = 'lce'\nlink = [{{ url = 'http://{}' }}]\n{}{settings}",
            origin.address,
            certify(directory.path(), &["a.test"])
        );
        let mut command = Command::new(program);
        command.args(["serve", "--config", "settings.toml"]).env_clear().process_group(0);
        adjust(&mut command);
        let edge = Edge::start_as(directory, settings, &mut command);
        let pid = edge.process.id();
        Self { edge, pid, group: as_pid(pid) }
    }

    /// Runs a command of `forebay` against the admin listener.
    pub fn command(&self, command: &str) -> Result<String, String> {
        self.edge.run(&format!("{command} --admin {}", self.edge.admin))
    }

    /// Returns the old process.
    #[track_caller]
    pub fn upgrade(&mut self) -> u32 {
        let report: serde_json::Value =
            serde_json::from_str(&self.command("upgrade --json").unwrap()).unwrap();
        assert_eq!(report["version"], env!("CARGO_PKG_VERSION"));
        std::mem::replace(&mut self.pid, report["pid"].as_u64().unwrap() as u32)
    }

    /// Sends SIGUSR2, and returns the new process as soon as it is started.
    pub fn begin_upgrade(&self) -> u32 {
        const WORDS: &str = "forebay as process ";
        let before = self.logged(WORDS);
        signal(self.pid, Signal::USR2);
        wait_until("a new process is started", || self.logged(WORDS) > before);
        let log = self.edge.process.log();
        log.rsplit(WORDS).next().unwrap().lines().next().unwrap().parse().unwrap()
    }

    /// How often the log of all processes has these words.
    pub fn logged(&self, words: &str) -> usize {
        self.edge.process.log().matches(words).count()
    }

    /// Puts a shell script in the program's place. `$PROGRAM` is the real one.
    pub fn replace_program(&self, script: &str) {
        let (draft, program) = (self.edge.path("draft"), self.edge.path("forebay"));
        let script = format!("#!/bin/sh\nPROGRAM='{}'\n{script}\n", env!("CARGO_BIN_EXE_forebay"));
        std::fs::write(&draft, script).unwrap();
        // A file that this process has written may be open in another test's child, and then cannot be run.
        output_of(Command::new("cp").arg("--remove-destination").args([&draft, &program])).unwrap();
        std::fs::set_permissions(program, PermissionsExt::from_mode(0o755)).unwrap();
    }

    pub fn kill_all(&self) {
        let _ = kill_process_group(self.group, Signal::KILL);
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.kill_all();
    }
}

fn as_pid(pid: u32) -> Pid {
    Pid::from_raw(pid as i32).unwrap()
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(as_pid(pid), signal).unwrap();
}

pub fn has_ended(pid: u32) -> bool {
    let Ok(status) = std::fs::read_to_string(format!("/proc/{pid}/status")) else { return true };
    status.contains("State:\tZ") && status.contains("Threads:\t1\n")
}

/// The edition of each video, which begins at 0.
#[derive(Clone, Default)]
pub struct Editions(Arc<Mutex<HashMap<String, u64>>>);

impl Editions {
    pub fn of(&self, target: &str) -> u64 {
        self.0.lock().unwrap().get(target).copied().unwrap_or(0)
    }

    pub fn set(&self, target: &str, edition: u64) {
        self.0.lock().unwrap().insert(target.into(), edition);
    }

    /// Serves `Video::new((target, edition), length)`, with the header `Edition` and the tag `tag-TARGET`.
    pub fn origin(&self, length: u64) -> Origin {
        let editions = self.clone();
        Origin::new(move |request| {
            let target = request.second_word();
            let edition = editions.of(target);
            let reply = Video::new((target, edition), length).answer(request);
            reply.header(format!("Edition: {edition}")).header(format!("Surrogate-Key: tag-{target}"))
        })
    }
}
