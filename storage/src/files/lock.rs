//! One writer at a time.

use iontwin_lab::InputError;
use std::fs::{File, TryLockError};
use std::path::Path;

/// Opens or makes the file at `path`, and holds it until it is dropped. It refuses one that another process holds.
///
/// It is open for reading and writing, not for appending: Windows can neither lock nor shorten a file that is open for
/// appending only. There a lock also bars every other handle, so the holder must read through this one.
pub fn lock_for_writing(path: &Path) -> Result<File, InputError> {
    let made = path.parent().map_or(Ok(()), std::fs::create_dir_all);
    let opened = made.and_then(|()| File::options().read(true).write(true).create(true).truncate(false).open(path));
    let file = opened.map_err(|error| InputError::unwritable(path, error))?;
    // A file system that cannot lock is no reason to refuse a run.
    if let Err(TryLockError::WouldBlock) = file.try_lock() {
        let mend = "Wait for it, or choose another `--out`";
        return Err(InputError::new(path.display(), "another run is writing here", mend));
    }
    Ok(file)
}
