//! Recordings of a router's SSD operations: taking them, their CSV form, and replaying them.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result, ensure};
use crossbeam_queue::ArrayQueue;
use h2c_core::store::job::{Job, Kind};
use h2c_core::store::layout::Layout;
use h2c_io::clock::{now_ns, now_us};
use h2c_io::units::Size;
use h2c_mem::time::Time;
use h2c_wire::segment::MAX_SEGMENT_CHUNKS;

use super::driver::{Driver, Request, random_bytes};
use super::performance::Performance;
use super::{Operation, Progress, Scratch};
use crate::cells::{Cells, SEPARATORS, without_row_quotes, write_rows};
use crate::input;
use crate::input::Lines;

pub const TITLES: [&str; 5] = ["time_us", "drive", "operation", "offset", "bytes"];
/// A tap stays open this long after it was last read, so one whose reader has gone closes by itself.
const OPEN_MS: u64 = 2000;
const TAP_OPERATIONS: usize = 1 << 16;
/// A log's largest region.
const MAX_OPERATION_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Recorded {
    pub time_us: u64,
    pub drive: u16,
    pub operation: Operation,
}

/// Where the I/O roles leave their operations while someone is recording. Closed, it costs one load for each.
pub struct Recorder {
    open_until_ms: AtomicU64,
    queue: ArrayQueue<Recorded>,
    lost: AtomicU64,
}

impl Recorder {
    pub fn new(has_drives: bool) -> Self {
        Self {
            open_until_ms: 0.into(),
            queue: ArrayQueue::new(if has_drives { TAP_OPERATIONS } else { 1 }),
            lost: 0.into(),
        }
    }

    #[inline]
    pub fn note(&self, job: &Job, now: Time) {
        if now.0 < self.open_until_ms.load(Relaxed) {
            let operation =
                Operation { is_write: job.kind == Kind::Write, offset: job.offset, bytes: job.len };
            if self.queue.push(Recorded { time_us: now_us(), drive: job.drive, operation }).is_err() {
                self.lost.fetch_add(1, Relaxed);
            }
        }
    }

    /// Opens the tap, and returns a line with the number of operations lost, then a CSV row for each of the others.
    pub fn drain(&self, now: Time) -> String {
        let was_open = now.0 < self.open_until_ms.swap(now.after_ms(OPEN_MS).0, Relaxed);
        let rows = std::iter::from_fn(|| self.queue.pop()).take(TAP_OPERATIONS).map(
            |Recorded { time_us, drive, operation }| {
                let Operation { is_write, offset, bytes } = operation;
                let kind = if is_write { "write" } else { "read" };
                [time_us.to_string(), drive.to_string(), kind.into(), offset.to_string(), bytes.to_string()]
            },
        );
        let text = format!("{}\n", self.lost.swap(0, Relaxed)) + &write_rows(rows);
        if was_open { text } else { "0\n".into() }
    }
}

/// The first line of a recording.
pub fn title_row() -> String {
    write_rows([TITLES.map(String::from)])
}

/// What one [`Recorder::drain`] gave.
pub struct Drained {
    /// Operations that came too fast to be recorded.
    pub lost: u64,
    /// The others, as rows of a recording.
    pub rows: String,
}

impl Drained {
    pub fn parse(text: &[u8]) -> Option<Self> {
        let (lost, rows) = str::from_utf8(text).ok()?.split_once('\n')?;
        Some(Self { lost: lost.parse().ok()?, rows: rows.into() })
    }

    pub fn operations(&self) -> Result<Vec<Recorded>> {
        let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(self.rows.as_bytes());
        reader.deserialize().map(|cells| parse_row(&cells?)).collect()
    }
}

/// The operations on one drive, in order of time.
pub fn load(path: &Path, drive: u16) -> Result<Vec<Recorded>> {
    let (mut lines, mut operations) = (Lines::new(input::open(path)?), Vec::new());
    let (mut cells, columns) = loop {
        let line =
            lines.next_line()?.with_context(|| format!("no line has the titles {}", TITLES.join(",")))?;
        if let Some(titled) = Cells::titled(without_row_quotes(line), TITLES) {
            break titled;
        }
    };
    while let Some(line) = lines.next_line()? {
        // Rows from another file may have been added, with their own separator.
        if !line.contains(&cells.separator())
            && let Some(separator) = SEPARATORS.into_iter().find(|separator| line.contains(separator))
        {
            cells = Cells::new(separator);
        }
        cells.split(without_row_quotes(line));
        if (0..cells.count()).all(|column| cells.text(column).is_empty()) {
            continue;
        }
        let recorded = parse_row(&columns.map(|column| cells.text(column)))
            .with_context(|| format!("line {}", lines.number))?;
        if recorded.drive == drive {
            operations.push(recorded);
        }
    }
    ensure!(!operations.is_empty(), "it has no operations on drive {drive}");
    operations.sort_by_key(|recorded| recorded.time_us);
    Ok(operations)
}

fn parse_row(cells: &[String; TITLES.len()]) -> Result<Recorded> {
    let number = |column: usize, most: u64| {
        let number = cells[column].parse().ok().filter(|&number| number <= most);
        number.with_context(|| {
            format!("{} is {:?}, but must be a whole number up to {most}", TITLES[column], cells[column])
        })
    };
    let kind = cells[2].to_lowercase();
    ensure!(kind == "read" || kind == "write", "operation is {:?}, but must be read or write", cells[2]);
    let operation = Operation {
        is_write: kind == "write",
        offset: number(3, 1 << 60)?,
        bytes: number(4, MAX_OPERATION_BYTES)? as u32,
    };
    Ok(Recorded { time_us: number(0, 1 << 52)?, drive: number(1, 63)? as u16, operation })
}

/// Plays operations at `speed` times their recorded pace, or as fast as the queue allows. Offsets wrap to fit.
pub fn replay(
    scratch: &Scratch,
    recording: &[Recorded],
    depth: usize,
    speed: Option<f64>,
    progress: Progress<'_>,
) -> Result<Performance> {
    let layout = Layout { segment_chunks: MAX_SEGMENT_CHUNKS, ..scratch.label.layout };
    let (sector, largest_slot) = (layout.sector_bytes, layout.max_slot_bytes() as u32);
    let sizes = recording.iter().map(|recorded| recorded.operation.bytes.next_multiple_of(sector));
    let largest = sizes.fold(largest_slot, u32::max);
    let room =
        scratch.span_bytes.checked_sub(largest.into()).filter(|&room| room > 0).with_context(|| {
            format!("--size must be at least {}", Size(u64::from(largest).next_multiple_of(1 << 20) * 2))
        })?;
    let fitted = |Operation { is_write, offset, bytes }| {
        let offset = scratch.span_at() + offset % room / u64::from(sector) * u64::from(sector);
        Operation { is_write, offset, bytes: bytes.next_multiple_of(sector).max(sector) }
    };
    let request =
        |operation: Operation| Request { is_on_log: operation.bytes > largest_slot, ..operation.into() };
    let mut driver = Driver::new(scratch, MAX_SEGMENT_CHUNKS, depth)?;
    driver.checks_reads = false;
    driver.set_image(&random_bytes(largest as usize), 1)?;
    let reads =
        recording.iter().map(|recorded| fitted(recorded.operation)).filter(|operation| !operation.is_write);
    // Reads of what was never written would not reach the medium.
    let places: BTreeMap<u64, u32> = reads.map(|operation| (operation.offset, operation.bytes)).collect();
    for (done, (offset, bytes)) in places.into_iter().enumerate() {
        while !driver.has_room() {
            driver.poll()?;
        }
        driver.start(request(Operation { is_write: true, offset, bytes }), 0)?;
        if done % 256 == 0 {
            progress(0.0, "writing what will be read")?;
        }
    }
    driver.finish()?;
    let (began, mut next_report) = (now_ns(), 0);
    for (done, recorded) in recording.iter().enumerate() {
        let due = speed.map(|speed| {
            began.saturating_add(((recorded.time_us - recording[0].time_us) as f64 * 1000.0 / speed) as u64)
        });
        loop {
            let now = now_ns();
            if now >= next_report {
                next_report = now + 100_000_000;
                progress(done as f64 / recording.len() as f64, "replaying")?;
            }
            if driver.has_room() && due.is_none_or(|due| due <= now) {
                break driver.start(request(fitted(recorded.operation)), due.unwrap_or(now))?;
            }
            driver.poll()?;
        }
    }
    Ok(driver.finish()?.performance())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<Recorded>, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        load(file.path(), 0).map_err(|error| format!("{error:#}"))
    }

    #[test]
    fn a_recording_reads_the_same_however_it_was_saved() {
        let operation = Operation { is_write: true, offset: 8192, bytes: 4096 };
        for text in [
            "time_us,drive,operation,offset,bytes\n5,0,write,8192,4096\n6,1,read,0,512",
            "My drive\nTime_us; Drive; Operation; Offset; Bytes\n;;;;\n5; 0; \"WRITE\"; 8192; 4096",
            "\"time_us,drive,operation,offset,bytes\"\n\"5,0,write,8192,4096\"",
            "note,time_us,drive,operation,offset,bytes\n\"slow, why?\",5,0,write,8192,4096",
            "time_us;drive;operation;offset;bytes\n6;1;read;0;512\n5,0,write,8192,4096",
        ] {
            assert_eq!(read(text), Ok(vec![Recorded { time_us: 5, drive: 0, operation }]), "{text}");
        }
    }

    #[test]
    fn what_a_recorder_gives_is_read_back_and_loads_under_its_titles() {
        let recorder = Recorder::new(true);
        let drain = || Drained::parse(recorder.drain(Time(1)).as_bytes()).unwrap();
        assert_eq!(drain().operations().unwrap(), []);
        let noted = [(5, true), (6, false)].map(|(time_us, is_write)| Recorded {
            time_us,
            drive: 0,
            operation: Operation { is_write, offset: 8192, bytes: 4096 },
        });
        for recorded in noted {
            recorder.queue.push(recorded).unwrap();
        }
        recorder.lost.store(3, Relaxed);
        let drained = drain();
        assert_eq!((drained.lost, drained.operations().unwrap()), (3, noted.to_vec()));
        assert_eq!(read(&(title_row() + &drained.rows)), Ok(noted.to_vec()));
        assert!(Drained::parse(b"many\n").is_none());
        assert!(Drained::parse(b"0\n5,0,write\n").unwrap().operations().is_err());
    }

    #[test]
    fn a_grouped_number_is_not_cut_at_its_comma() {
        let error = read("time_us;drive;operation;offset;bytes\n\n5;0;read;0;4,096").unwrap_err();
        assert!(error.starts_with("line 3: bytes is \"4,096\""), "{error}");
    }
}
