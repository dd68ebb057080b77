//! A kernel that refuses things.

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter, SeccompRule};

/// Runs `work` on a thread whose children get `errno` from a system call, as under a container's filter.
pub fn refusing<T: Send>(
    call: i64,
    rules: Vec<SeccompRule>,
    errno: i32,
    work: impl FnOnce() -> T + Send,
) -> T {
    let (refuse, machine) = (SeccompAction::Errno(errno as u32), std::env::consts::ARCH.try_into().unwrap());
    let filter = SeccompFilter::new([(call, rules)].into(), SeccompAction::Allow, refuse, machine).unwrap();
    let filtered = || {
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        work()
    };
    std::thread::scope(|threads| threads.spawn(filtered).join().unwrap())
}
