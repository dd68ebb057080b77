//! Both I/O engines, kernels and file systems that refuse the fast ways, and users without privileges.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use seccompiler::{SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompRule};

use crate::harness::*;

const LENGTH: u64 = 30 * MIB + 1;

/// Stores more than RAM holds, and plays it from the SSD.
fn serves_from_the_ssd(engine: &str, start: impl FnOnce(String) -> Edge) -> Edge {
    let origin = Origin::of_videos(LENGTH);
    let edge = start(format!("link = [{{ url = 'http://{}' }}]\n{}\n", origin.address, Edge::SMALL));
    edge.store("/a", LENGTH);
    edge.play("/a", LENGTH);
    let metrics = edge.metrics();
    assert!(metrics.count("disk_read_bytes_total") > LENGTH / 2);
    assert_eq!((origin.body_bytes(), metrics.count("disk_faults_total")), (LENGTH, 0));
    assert_eq!([metrics.count("io_engine_info"), metrics.count(&format!("io_engine_info {engine}"))], [1, 1]);
    edge
}

fn warnings(edge: &Edge) -> Vec<String> {
    edge.process.log().lines().filter(|line| line.contains("WARN")).map(String::from).collect()
}

#[test]
fn positioned_reads_by_choice() {
    let edge = serves_from_the_ssd("pread", |settings| Edge::start(settings + "io.engine = 'pread'"));
    assert_eq!(warnings(&edge), [""; 0]);
}

#[test]
fn a_kernel_that_refuses_io_uring_gets_threads_and_one_warning() {
    for call in [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter] {
        let edge = refusing(call, vec![], libc::EPERM, || serves_from_the_ssd("pread", Edge::start));
        assert!(matches!(&warnings(&edge)[..], [only] if only.contains("refuses io_uring")));
    }
}

#[test]
fn a_file_system_that_refuses_direct_io_gets_buffered_io_and_one_warning() {
    let direct = libc::O_DIRECT as u64;
    let sets_direct =
        [(1, SeccompCmpOp::Eq, libc::F_SETFL as u64), (2, SeccompCmpOp::MaskedEq(direct), direct)].map(
            |(argument, test, value)| {
                SeccompCondition::new(argument, SeccompCmpArgLen::Dword, test, value).unwrap()
            },
        );
    let rules = vec![SeccompRule::new(sets_direct.into()).unwrap()];
    let edge =
        refusing(libc::SYS_fcntl, rules, libc::EINVAL, || serves_from_the_ssd("io_uring", Edge::start));
    assert!(matches!(&warnings(&edge)[..], [only] if only.contains("refuses O_DIRECT")));
}

#[test]
fn a_user_without_privileges_or_locked_memory_to_spare_gets_io_uring() {
    const NOBODY: u32 = 65534;
    // The build directory may be closed to that user.
    let directory = tempfile::tempdir_in("/var/tmp").unwrap();
    std::fs::set_permissions(&directory, PermissionsExt::from_mode(0o777)).unwrap();
    output_of(Command::new("cp").arg(Edge::command().get_program()).arg(directory.path())).unwrap();
    let mut command = Command::new("prlimit");
    command.args(["--memlock=8388608", "./forebay"]).args(Edge::command().get_args());
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    let edge = serves_from_the_ssd("io_uring", |settings| Edge::start_as(directory, settings, &mut command));
    assert_ne!(edge.process.kernel_count("status", "Uid"), 0);
    assert_eq!(warnings(&edge), [""; 0]);
}
