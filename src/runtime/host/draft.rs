//! A file that gets its name only once it is whole, so that an interruption leaves nothing behind.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD};

pub struct Draft {
    file: File,
    destination: PathBuf,
    /// Whether it is at `partial_path`.
    is_named: bool,
}

impl Draft {
    pub fn create(destination: &Path) -> io::Result<Self> {
        let destination = std::path::absolute(destination)?;
        let unnamed = (File::options().write(true).mode(0o600))
            .custom_flags(libc::O_TMPFILE)
            .open(directory_of(&destination));
        match unnamed {
            Ok(file) if descriptor_path(&file).exists() => {
                Ok(Self { file, destination, is_named: false })
            }
            _ => Self::create_named(destination),
        }
    }

    /// For file systems without unnamed files, such as NFS. What a kill leaves is in plain sight,
    /// and the next draft takes it over.
    fn create_named(destination: PathBuf) -> io::Result<Self> {
        let file = (File::options().write(true).create(true).truncate(false).mode(0o600))
            .custom_flags(libc::O_NOFOLLOW)
            .open(partial_path(&destination))?;
        if let Err(fs::TryLockError::WouldBlock) = file.try_lock() {
            return Err(io::Error::other("another process is writing the same file"));
        }
        file.set_len(0)?;
        Ok(Self { file, destination, is_named: true })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Syncs it, and puts it in place of any file at the destination.
    pub fn publish(mut self) -> io::Result<()> {
        self.file.sync_all()?;
        let partial = partial_path(&self.destination);
        if !self.is_named {
            let _ = fs::remove_file(&partial);
            match self.link(&self.destination) {
                // Only a rename can replace a file.
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                    self.link(&partial)?;
                    self.is_named = true;
                }
                linked => linked?,
            }
        }
        if self.is_named {
            fs::rename(partial, &self.destination)?;
            self.is_named = false;
        }
        // The link count is the file's to sync, and the name the directory's.
        self.file.sync_all()?;
        File::open(directory_of(&self.destination))?.sync_all()
    }

    fn link(&self, name: &Path) -> io::Result<()> {
        let source = descriptor_path(&self.file);
        Ok(rustix::fs::linkat(CWD, source, CWD, name, AtFlags::SYMLINK_FOLLOW)?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.is_named {
            let _ = fs::remove_file(partial_path(&self.destination));
        }
    }
}

fn directory_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

fn partial_path(destination: &Path) -> PathBuf {
    destination.with_added_extension("larsm-partial")
}

fn descriptor_path(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_named_draft_takes_over_a_leftover_but_not_one_in_use() {
        let dir = tempfile::tempdir().unwrap();
        let (path, files) = (dir.path().join("a"), || dir.path().read_dir().unwrap().count());
        fs::write(partial_path(&path), "left by a kill").unwrap();
        let draft = Draft::create_named(path.clone()).unwrap();
        draft.file().write_all(b"whole").unwrap();
        assert!(Draft::create_named(path.clone()).is_err());
        draft.publish().unwrap();
        drop(Draft::create_named(path.clone()).unwrap());
        assert_eq!((fs::read(&path).unwrap(), files()), (b"whole".to_vec(), 1));
    }
}
