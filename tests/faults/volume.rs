//! Small file systems of a test's own, to fill, starve and freeze.

use std::fs::{self, File};
use std::io::{self, Write};
use std::iter;
use std::path::{Path, PathBuf};
use std::process::Command;

use larsm::internals::tools::harness::Cluster;
use tempfile::TempDir;

const BLOCK: usize = 4096;

#[track_caller]
pub fn run(program: &str, options: &[&str], paths: &[&Path]) {
    let output = Command::new(program).args(options).args(paths).output().unwrap();
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
}

/// Takes all the free space of a file system, until the returned file is deleted.
pub fn fill(directory: &Path) -> PathBuf {
    let filler = directory.join("filler");
    let mut file = File::create(&filler).unwrap();
    // A sync gives back the blocks that were set aside for delayed writes and not needed.
    for _ in 0..3 {
        let error =
            iter::repeat_with(|| file.write_all(&[1; BLOCK])).find_map(Result::err).unwrap();
        assert_eq!(error.kind(), io::ErrorKind::StorageFull);
        file.sync_all().unwrap();
    }
    filler
}

/// ext4 on a loop device. Its image is sparse and lies on a tmpfs, like a thinly provisioned disk.
pub struct Volume(TempDir);

impl Volume {
    pub fn new(mebibytes: u64) -> Self {
        let volume = Self(TempDir::with_prefix("larsm-volume-").unwrap());
        [volume.backing(), volume.root()].iter().for_each(|it| fs::create_dir(it).unwrap());
        let size = format!("size={}m", mebibytes + 1);
        run("mount", &["-t", "tmpfs", "-o", &size, "tmpfs"], &[&volume.backing()]);
        File::create(volume.image()).unwrap().set_len(mebibytes << 20).unwrap();
        run("mkfs.ext4", &["-q", "-b", "4096", "-m", "0", "-J", "size=8"], &[&volume.image()]);
        // Only free blocks are left sparse: a journal that fails would make it all read-only.
        run("fallocate", &["--length", &format!("{mebibytes}m")], &[&volume.image()]);
        volume.mount();
        run("fstrim", &[], &[&volume.root()]);
        volume
    }

    /// Makes a replica keep its data here.
    pub fn hold(&self, cluster: &Cluster, id: u32) {
        let directory = self.root().join(id.to_string());
        fs::create_dir(&directory).unwrap();
        std::os::unix::fs::symlink(directory, cluster.data_dir(id)).unwrap();
    }

    pub fn root(&self) -> PathBuf {
        self.0.path().join("root")
    }

    pub fn backing(&self) -> PathBuf {
        self.0.path().join("backing")
    }

    pub fn image(&self) -> PathBuf {
        self.backing().join("image")
    }

    pub fn mount(&self) {
        run("mount", &["-o", "loop"], &[&self.image(), &self.root()]);
    }

    /// Whatever was only in the page cache is gone.
    pub fn unmount(&self) {
        run("umount", &[], &[&self.root()]);
    }

    /// Writes hang until the result is dropped.
    pub fn freeze(&self) -> Frozen<'_> {
        run("fsfreeze", &["--freeze"], &[&self.root()]);
        Frozen(self)
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        for mounted in [self.root(), self.backing()] {
            let _ = Command::new("umount").arg("--lazy").arg(mounted).status();
        }
    }
}

pub struct Frozen<'a>(&'a Volume);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        let _ = Command::new("fsfreeze").arg("--unfreeze").arg(self.0.root()).status();
    }
}
