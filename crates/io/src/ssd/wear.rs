//! A drive's own account of its wear: NVMe's SMART log, and the extended log of the Open Compute Project (OCP).
//!
//! ```text
//! log 0x02    1  temperature u16, kelvin         log 0xC0    0  bytes written to flash u128
//!             3  spare blocks left u8, percent             496  GUID, 16 bytes
//!             5  life used u8, percent
//!            48  data units written u128
//!           160  media errors u128
//! ```
//!
//! Both count for the whole drive, whichever partition or namespace is asked.

use anyhow::{Context, Result, ensure};

use super::device::Device;

type LogPage = [u8; 512];

const SMART_LOG: u8 = 0x02;
const OCP_LOG: u8 = 0xC0;
/// Vendors use log 0xC0 for other things too. Only with this at its end is it OCP's.
const OCP_GUID: u128 = 0xAFD514C9_7C6F4F9C_A4F2BFEA_2810AFC5;
const DATA_UNIT_BYTES: u64 = 512_000;
/// With fewer, the rounding of data units would put a ratio out by more than 1%.
const FEWEST_DATA_UNITS: u64 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Wear {
    pub host_written_bytes: u64,
    /// Includes what the drive copied for itself. Only the OCP log has it.
    pub flash_written_bytes: Option<u64>,
    /// Of the drive's rated life. It may pass 100.
    pub percent_used: u8,
    pub available_spare_percent: u8,
    pub media_errors: u64,
    pub temperature_celsius: Option<i32>,
}

fn field(page: &LogPage, at: usize) -> u128 {
    u128::from_le_bytes(*page[at..].first_chunk().expect("the field is within the page"))
}

fn counter(page: &LogPage, at: usize) -> u64 {
    field(page, at).try_into().unwrap_or(u64::MAX)
}

impl Wear {
    /// The error says why there are no counters.
    pub fn read(device: &Device) -> Result<Self> {
        ensure!(device.is_block_device, "it is a file");
        ensure!(sys::is_nvme(&device.file), "it is not an NVMe drive");
        let smart = sys::log_page(&device.file, SMART_LOG).context("cannot read its SMART log")?;
        Ok(Self::parse(&smart, sys::log_page(&device.file, OCP_LOG).ok().as_ref()))
    }

    fn parse(smart: &LogPage, ocp: Option<&LogPage>) -> Self {
        let kelvin = u16::from_le_bytes([smart[1], smart[2]]);
        Self {
            host_written_bytes: counter(smart, 48).saturating_mul(DATA_UNIT_BYTES),
            flash_written_bytes: ocp.filter(|page| field(page, 496) == OCP_GUID).map(|page| counter(page, 0)),
            percent_used: smart[5],
            available_spare_percent: smart[3],
            media_errors: counter(smart, 160),
            temperature_celsius: (kelvin > 0).then(|| i32::from(kelvin) - 273),
        }
    }

    /// The bytes written to flash for each byte from the host. `None` if the counters have not moved enough to tell.
    pub fn amplification_since(&self, before: &Self) -> Option<f64> {
        let host = self.host_written_bytes.checked_sub(before.host_written_bytes)?;
        let flash = self.flash_written_bytes?.checked_sub(before.flash_written_bytes?)?;
        (host >= FEWEST_DATA_UNITS * DATA_UNIT_BYTES && flash > 0).then(|| flash as f64 / host as f64)
    }
}

#[allow(unsafe_code)]
mod sys {
    use std::fs::File;
    use std::io;
    use std::os::fd::AsRawFd;

    use super::LogPage;

    const GET_LOG_PAGE: u8 = 0x02;
    const ALL_NAMESPACES: u32 = u32::MAX;

    /// `struct nvme_passthru_cmd`, of `linux/nvme_ioctl.h`.
    #[derive(Default)]
    #[repr(C)]
    struct Command {
        opcode: u8,
        flags: u8,
        reserved: u16,
        namespace: u32,
        words_2_and_3: [u32; 2],
        metadata: u64,
        data: u64,
        metadata_bytes: u32,
        data_bytes: u32,
        word_10: u32,
        words_11_to_15: [u32; 5],
        timeout_ms: u32,
        result: u32,
    }

    const _: () = assert!(size_of::<Command>() == 72);

    #[repr(align(4096))]
    struct Aligned(LogPage);

    pub fn is_nvme(file: &File) -> bool {
        // SAFETY: NVME_IOCTL_ID touches no memory. It returns the namespace's number.
        unsafe { libc::ioctl(file.as_raw_fd(), nix::request_code_none!(b'N', 0x40), 0usize) > 0 }
    }

    pub fn log_page(file: &File, log: u8) -> io::Result<LogPage> {
        let mut page = Aligned([0; _]);
        let bytes = size_of::<LogPage>() as u32;
        let mut command = Command {
            opcode: GET_LOG_PAGE,
            namespace: ALL_NAMESPACES,
            data: page.0.as_mut_ptr() as u64,
            data_bytes: bytes,
            // The length is in words of four bytes, less one.
            word_10: (bytes / 4 - 1) << 16 | u32::from(log),
            ..Command::default()
        };
        let request = nix::request_code_readwrite!(b'N', 0x41, size_of::<Command>());
        // SAFETY: NVME_IOCTL_ADMIN_CMD writes only the command and `data_bytes` of the page, before it returns.
        match unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut command) } {
            0 => Ok(page.0),
            ..0 => Err(io::Error::last_os_error()),
            status => Err(io::Error::other(format!("the drive answered with status {status:#x}"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every byte that is not given is 0xEE, so a field read from the wrong place shows.
    fn page(fields: &[(usize, &[u8])]) -> LogPage {
        let mut page = [0xEE; 512];
        for &(at, bytes) in fields {
            page[at..at + bytes.len()].copy_from_slice(bytes);
        }
        page
    }

    fn smart(units: u128) -> LogPage {
        page(&[(1, &[0x3B, 1, 97]), (5, &[104]), (48, &units.to_le_bytes()), (160, &2u128.to_le_bytes())])
    }

    fn ocp(bytes: u128) -> LogPage {
        let guid = b"\xC5\xAF\x10\x28\xEA\xBF\xF2\xA4\x9C\x4F\x6F\x7C\xC9\x14\xD5\xAF";
        page(&[(0, &bytes.to_le_bytes()), (496, guid)])
    }

    #[test]
    fn both_logs_are_read_and_a_vendors_own_is_not() {
        let expected = Wear {
            host_written_bytes: 2_560_000_000_000_000,
            flash_written_bytes: Some(7 << 50),
            percent_used: 104,
            available_spare_percent: 97,
            media_errors: 2,
            temperature_celsius: Some(42),
        };
        let smart = smart(5_000_000_000);
        assert_eq!(Wear::parse(&smart, Some(&ocp(7 << 50))), expected);
        for other in [None, Some(&page(&[]))] {
            assert_eq!(Wear::parse(&smart, other), Wear { flash_written_bytes: None, ..expected });
        }
    }

    #[test]
    fn amplification_needs_counters_that_moved() {
        let at = |units, flash| Wear::parse(&smart(units), Some(&ocp(flash)));
        let since = |after: Wear| after.amplification_since(&at(1000, 1_000_000_000));
        assert_eq!(since(at(3000, 3_560_000_000)), Some(2.5));
        for after in
            [at(1099, 2_000_000_000), at(3000, 1_000_000_000), at(1, 1), Wear::parse(&smart(3000), None)]
        {
            assert_eq!(since(after), None, "{after:?}");
        }
    }
}
