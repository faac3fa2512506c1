//! Opens a file or block device for a store, without ever harming what else it may hold.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use h2c_mem::region::{Commit, Region};
use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, FcntlArg, OFlag, fallocate, fcntl};
use nix::unistd::{Whence, lseek};

pub use super::prepare::{FOREIGN, Wanted};
use super::transfer;
use super::volume::{Disk, LABEL_BYTES, MAGIC, VolumeLabel};
use crate::units::Size;

/// A killed router's lock lasts until the kernel has finished its last writes.
const LOCK_PATIENCE: Duration = Duration::from_secs(2);
pub const DEFAULT_FILE_BYTES: u64 = 1 << 30;

/// Marks an error as the drive's own: it is missing or broken. Any other means a wrong setting, or a drive that
/// is not ours to use.
#[derive(Debug)]
pub struct Fault(pub &'static str);

impl std::fmt::Display for Fault {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(self.0)
    }
}

/// Marks a drive that is probably a broken store, but may be something else. Either way it is not to be written.
#[derive(Debug)]
pub struct Doubt(pub String);

impl std::fmt::Display for Doubt {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

fn blame(error: io::Error, what: &'static str) -> anyhow::Error {
    use Errno::*;
    match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
        // A file system turns read-only when its drive fails.
        ENOENT | ENXIO | ENODEV | ENOMEDIUM | EIO | EROFS | EUCLEAN | EBADMSG | ESTALE | ETIMEDOUT
        | ENOTCONN | ELOOP => anyhow!(error).context(Fault(what)),
        _ => anyhow!(error).context(what),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Takes no lock and cannot write.
    Read,
    /// Exclusive. Creates a missing file.
    Write,
}

#[derive(Clone)]
pub struct Device {
    pub file: Arc<File>,
    pub path: PathBuf,
    pub is_block_device: bool,
    /// Whether O_DIRECT is on.
    pub is_direct: bool,
    /// The smallest unit of direct I/O.
    pub sector_bytes: u32,
    pub len: u64,
    /// We created the file.
    pub is_new: bool,
}

impl Device {
    pub fn open(path: &Path, access: Access) -> Result<Self> {
        let kind = match path.metadata() {
            Ok(metadata) => Some(metadata.file_type()),
            Err(error) if error.kind() == io::ErrorKind::NotFound && access == Access::Write => None,
            Err(error) => return Err(blame(error, "cannot open it")),
        };
        ensure!(
            kind.is_some() || !path.is_symlink(),
            Fault("it is a symbolic link to something that is missing")
        );
        let is_block_device = kind.is_some_and(|kind| kind.is_block_device());
        ensure!(
            kind.is_none_or(|kind| kind.is_file() || is_block_device),
            "it is neither a file nor a block device"
        );
        let under_dev = path
            .parent()
            .and_then(|parent| parent.canonicalize().ok())
            .is_some_and(|parent| parent.starts_with("/dev") && !parent.starts_with("/dev/shm"));
        ensure!(kind.is_some() || !under_dev, Fault("there is no such device"));
        let mut file = match access {
            Access::Read => File::open(path).map_err(|error| blame(error, "cannot open it"))?,
            Access::Write => open_exclusively(path, is_block_device, kind.is_none())?,
        };
        let len = file.seek(SeekFrom::End(0)).context(Fault("cannot find its size"))?;
        ensure!(len > 0 || !is_block_device, Fault("the device has no medium, or a size of zero"));
        let direct_sector = enable_direct_io(&file, is_block_device);
        Ok(Self {
            file: Arc::new(file),
            path: path.into(),
            is_block_device,
            is_direct: direct_sector.is_some(),
            sector_bytes: direct_sector.unwrap_or(512),
            len,
            is_new: kind.is_none(),
        })
    }

    /// `None` if this is not an H2C store.
    pub fn label(&self) -> Result<Option<VolumeLabel>> {
        if self.len == 0 {
            return Ok(None);
        }
        let bytes =
            self.read(0, self.len.min(LABEL_BYTES as u64) as usize).context(Fault("cannot read it"))?;
        ensure!(
            bytes.len() == LABEL_BYTES || !bytes.starts_with(MAGIC),
            Fault("the store is cut short; restore it, or empty it with `h2c ssd format --force`")
        );
        VolumeLabel::decode(&bytes)
    }

    /// Fails unless both ends of the store can be read, and the label is still `label`.
    pub fn check_holds(&self, label: &VolumeLabel) -> io::Result<()> {
        self.read(label.total_bytes - 4096, 4096)?;
        match VolumeLabel::decode(&self.read(0, LABEL_BYTES)?) {
            Ok(Some(found)) if found == *label => Ok(()),
            _ => Err(io::Error::from_raw_os_error(libc::EMEDIUMTYPE)),
        }
    }

    /// The physical block and the optimal I/O size of the drive, or of the one under a file. Zero where it does not say.
    pub fn preferred_bytes(&self) -> (u32, u32) {
        let number = self
            .file
            .metadata()
            .map_or(0, |file| if self.is_block_device { file.rdev() } else { file.dev() });
        let read = |name: &str| {
            // A partition has its disk's queue.
            let path = |queue| {
                format!("/sys/dev/block/{}:{}/{queue}/{name}", libc::major(number), libc::minor(number))
            };
            let text =
                ["queue", "../queue"].into_iter().find_map(|queue| std::fs::read_to_string(path(queue)).ok());
            text.and_then(|text| text.trim().parse().ok()).unwrap_or(0)
        };
        (read("physical_block_size"), read("optimal_io_size"))
    }

    /// What the offset and length of a transfer must be multiples of.
    pub fn unit_bytes(&self) -> usize {
        if self.is_direct { self.sector_bytes as usize } else { 1 }
    }

    /// Whether every byte is zero. Holes in a file are not read.
    pub fn is_blank(&self) -> Result<bool> {
        self.is_blank_with(|_| Ok(()))
    }

    /// `progress` is told the share that has been read. An error from it ends the reading.
    pub fn is_blank_with(&self, progress: impl Fn(f64) -> Result<()>) -> Result<bool> {
        self.is_blank_within(0..self.len, progress)
    }

    /// `range` starts at a multiple of 4 KiB.
    pub fn is_blank_within(
        &self,
        range: std::ops::Range<u64>,
        progress: impl Fn(f64) -> Result<()>,
    ) -> Result<bool> {
        let mut block = Region::new(4 << 20, Commit::OnUse, false)?;
        let (mut at, end) = (range.start, range.end.min(self.len));
        while at < end {
            at = match lseek(&*self.file, at as i64, Whence::SeekData) {
                Ok(data_at) => data_at as u64 / 4096 * 4096,
                Err(Errno::ENXIO) => break,
                Err(_) => at,
            };
            let len = end.saturating_sub(at).min(block.len() as u64) as usize;
            self.read_into(&mut block, at, len).context(Fault("cannot read it"))?;
            if block[..len].chunks(4096).any(|page| page != &[0; 4096][..page.len()]) {
                return Ok(false);
            }
            at += len as u64;
            progress(at as f64 / self.len as f64)?;
        }
        Ok(true)
    }

    /// Reads `len` bytes. It asks for whole sectors, since a file may end within one.
    fn read_into(&self, block: &mut [u8], offset: u64, len: usize) -> io::Result<()> {
        let block = &mut block[..len.next_multiple_of(self.unit_bytes())];
        transfer::complete(len, self.unit_bytes(), |done| {
            self.file.read_at(&mut block[done..], offset + done as u64)
        })
    }

    /// Makes a file at least `bytes` long, with its blocks allocated where the file system can.
    pub fn reserve(&mut self, bytes: u64) -> Result<()> {
        if self.is_block_device {
            return Ok(());
        }
        let stats = nix::sys::statvfs::fstatvfs(&*self.file)?;
        let room = stats.blocks_available() * stats.fragment_size() + self.file.metadata()?.blocks() * 512;
        // A file system in memory may report no size at all.
        ensure!(
            bytes <= room || stats.blocks() == 0,
            "it needs {}, but its file system has room for {}",
            Size(bytes),
            Size(room)
        );
        let mut attempts =
            std::iter::repeat_with(|| fallocate(&*self.file, FallocateFlags::empty(), 0, bytes as i64));
        match attempts.find(|result| *result != Err(Errno::EINTR)).expect("they never end") {
            Err(Errno::EIO) => return Err(blame(Errno::EIO.into(), "cannot reserve its space")),
            Err(Errno::EOPNOTSUPP) => self.file.set_len(bytes.max(self.len))?,
            other => other.with_context(|| format!("cannot make it {}", Size(bytes)))?,
        }
        self.len = self.len.max(bytes);
        Ok(())
    }

    /// Whether some process has it open for writing.
    pub fn is_locked(&self) -> bool {
        self.file.try_lock_shared().and_then(|()| self.file.unlock().map_err(TryLockError::Error)).is_err()
    }

    /// Removes the file if we created it.
    pub fn abandon(&self) {
        if self.is_new {
            let _ = std::fs::remove_file(&self.path);
        }
    }
}

impl Disk for Device {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut block = Region::new(len.next_multiple_of(4096), Commit::OnUse, false)?;
        self.read_into(&mut block, offset, len)?;
        Ok(block[..len].to_vec())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut block = Region::new(bytes.len(), Commit::OnUse, false)?;
        block[..bytes.len()].copy_from_slice(bytes);
        transfer::complete(bytes.len(), self.unit_bytes(), |done| {
            self.file.write_at(&block[done..bytes.len()], offset + done as u64)
        })
    }

    fn sync(&self) -> io::Result<()> {
        transfer::complete(0, 1, |_| self.file.sync_data().map(|()| 0))
    }
}

fn open_exclusively(path: &Path, is_block_device: bool, create: bool) -> Result<File> {
    let mut options = OpenOptions::new();
    // On a block device, O_EXCL fails if it or one of its partitions is mounted, swapped on or claimed.
    options.read(true).write(true).create_new(create).mode(0o600);
    options.custom_flags(if is_block_device { libc::O_EXCL } else { 0 });
    let deadline = Instant::now() + LOCK_PATIENCE;
    loop {
        let busy = match options.open(path) {
            Ok(file) => match file.try_lock() {
                Ok(()) => {
                    refuse_loop_backing(&file)?;
                    return Ok(file);
                }
                Err(TryLockError::WouldBlock) => {
                    anyhow!("it is in use by another H2C process, or given twice")
                }
                Err(TryLockError::Error(error)) => return Err(error).context("cannot lock it"),
            },
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => anyhow!("it is mounted or in use"),
            Err(error) => return Err(blame(error, "cannot open it for writing")),
        };
        if Instant::now() > deadline {
            return Err(busy);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// A file behind a loop device may be a mounted file system, which no lock on the file would show.
fn refuse_loop_backing(file: &File) -> Result<()> {
    let ours = file.metadata()?;
    for device in std::fs::read_dir("/sys/block").into_iter().flatten().flatten() {
        let backing = std::fs::read_to_string(device.path().join("loop/backing_file")).unwrap_or_default();
        let theirs = Path::new(backing.trim_end_matches('\n')).metadata();
        if theirs.is_ok_and(|theirs| (theirs.dev(), theirs.ino()) == (ours.dev(), ours.ino())) {
            bail!("it is in use by the loop device {}", device.file_name().display());
        }
    }
    Ok(())
}

/// Turns O_DIRECT on and returns the sector size, or `None` if the file system refuses.
fn enable_direct_io(file: &File, is_block_device: bool) -> Option<u32> {
    let sector_bytes = sys::direct_io_alignment(file, is_block_device).max(512);
    (sector_bytes <= 4096 && fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).is_ok()).then_some(sector_bytes)
}

#[allow(unsafe_code)]
mod sys {
    use std::fs::File;
    use std::os::fd::AsRawFd;

    /// Asks the drive, or the file system. 4,096 suits any that does not say.
    pub fn direct_io_alignment(file: &File, is_block_device: bool) -> u32 {
        let mut sector_bytes: libc::c_int = 0;
        if is_block_device
            // SAFETY: this request writes one `int`.
            && unsafe { libc::ioctl(file.as_raw_fd(), libc::BLKSSZGET, &raw mut sector_bytes) } == 0
        {
            return sector_bytes as u32;
        }
        // SAFETY: `statx` is plain data, so zeroes are valid, and the call only fills it in.
        let stat = unsafe {
            let mut stat: libc::statx = std::mem::zeroed();
            libc::statx(
                file.as_raw_fd(),
                c"".as_ptr(),
                libc::AT_EMPTY_PATH,
                libc::STATX_DIOALIGN,
                &raw mut stat,
            );
            stat
        };
        if stat.stx_dio_offset_align == 0 {
            4096
        } else {
            stat.stx_dio_offset_align.max(stat.stx_dio_mem_align)
        }
    }
}
