//! Finds the path that this program was started by.

use std::io;
use std::path::{Path, PathBuf};

/// Call this at the start, before the file can have been replaced. The path keeps its symbolic links, so that pointing
/// one at another release selects that release.
pub fn own_path() -> io::Result<PathBuf> {
    let file = std::env::current_exe()?;
    let name = PathBuf::from(std::env::args_os().next().unwrap_or_default());
    let candidates: Vec<_> = if name.parent() == Some(Path::new("")) {
        let directories = std::env::var_os("PATH").unwrap_or_default();
        std::env::split_paths(&directories).map(|directory| directory.join(&name)).collect()
    } else {
        vec![name]
    };
    let found = candidates.into_iter().find(|path| path.canonicalize().is_ok_and(|real| real == file));
    std::path::absolute(found.unwrap_or(file))
}
