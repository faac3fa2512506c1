//! `h2c capture`.

use std::fs::File;
use std::io::{BufWriter, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use h2c_io::face::address::ether_type_of;
use h2c_io::face::capture::{Record, records};
use h2c_io::units::Period;

use super::{Connect, Interrupt, face};
use crate::mgmt::client::Client;

/// Nanosecond times, version 2.4, frames of up to 65,535 bytes, Ethernet.
const PCAP_HEADER: [u32; 6] = [0xa1b2_3c4d, 0x0004_0002, 0, 0, 65535, 1];
const IDLE_WAIT: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Args {
    /// Ids or remote addresses, as `h2c face` lists them.
    #[arg(value_name = "FACE", required = true)]
    faces: Vec<String>,
    /// The pcap file, or - for standard output.
    #[arg(long, short = 'w', visible_alias = "output", visible_short_alias = 'o', value_name = "FILE")]
    write: PathBuf,
    /// Stop after this many frames.
    #[arg(long, short, value_name = "N")]
    count: Option<u64>,
    /// Stop after this long [default: at Ctrl-C, or when the faces close]
    #[arg(long, value_name = "TIME")]
    duration: Option<Period>,
    #[command(flatten)]
    connect: Connect,
}

fn create(path: &Path) -> Result<Box<dyn Write>> {
    if path == Path::new("-") {
        ensure!(
            !std::io::stdout().is_terminal(),
            "a capture is not text; pipe it to `tshark -r -`, or name a file"
        );
        return Ok(Box::new(std::io::stdout()));
    }
    if path
        .metadata()
        .map_or(true, |metadata| !std::os::unix::fs::FileTypeExt::is_fifo(&metadata.file_type()))
    {
        super::check_output(path)?;
    }
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
    Ok(Box::new(file.with_context(|| format!("cannot write {path:?}"))?))
}

/// Every kind of face gets an Ethernet header, in which the peer's address ends with the face's id.
fn write_record(out: &mut impl Write, record: Record<'_>) -> std::io::Result<()> {
    let [a, b, c, d] = record.face.0.to_be_bytes();
    let (router, peer) = ([2, 0, 0, 0, 0, 0], [2, 0, a, b, c, d]);
    let (addresses, len) =
        (if record.is_sent { [peer, router] } else { [router, peer] }, 14 + record.frame.len() as u32);
    let header = [(record.unix_ns / 1_000_000_000) as u32, (record.unix_ns % 1_000_000_000) as u32, len, len]
        .map(u32::to_le_bytes);
    [header.as_flattened(), addresses.as_flattened(), &ether_type_of(record.frame), record.frame]
        .iter()
        .try_for_each(|part| out.write_all(part))
}

pub fn run(args: &Args) -> Result<()> {
    let mut client = Client::new(args.connect.endpoint()?.connect_stream()?)?;
    let ids = args
        .faces
        .iter()
        .map(|text| face::find(&mut client, text).map(|face| face.id))
        .collect::<Result<Vec<_>>>()?;
    let list = ids.iter().map(u64::to_string).collect::<Vec<_>>().join(",");
    let topic = format!("h2c/capture/{list}");
    let mut reply = client.dataset(&topic)?;
    let mut out = BufWriter::new(create(&args.write)?);
    out.write_all(PCAP_HEADER.map(u32::to_le_bytes).as_flattened())?;
    let (interrupt, began) = (Interrupt::catch()?, Instant::now());
    eprintln!("capturing face {list}");
    let (mut written, mut lost, mut is_last, limit) = (0, 0, false, args.count.unwrap_or(u64::MAX));
    while let Some((&count, bytes)) = reply.split_first_chunk() {
        lost = u64::from_le_bytes(count);
        // The records of several threads come one thread after another.
        let mut records: Vec<_> = records(bytes).collect();
        records.sort_by_key(|record| record.unix_ns);
        records.truncate((limit - written).try_into().unwrap_or(usize::MAX));
        written += records.len() as u64;
        records.into_iter().try_for_each(|record| write_record(&mut out, record))?;
        out.flush()?;
        if is_last || written == limit {
            break;
        }
        is_last = !interrupt.sleep(if bytes.is_empty() { IDLE_WAIT } else { Duration::from_millis(1) })
            || args.duration.is_some_and(|duration| began.elapsed() >= duration.0);
        reply = match client.dataset(&topic) {
            Err(_)
                if face::list(&mut client)
                    .is_ok_and(|open| open.iter().all(|face| !ids.contains(&face.id))) =>
            {
                break;
            }
            reply => reply.with_context(|| format!("after {written} frames"))?,
        };
    }
    eprintln!("{written} frames captured, {lost} left out for want of room");
    Ok(())
}
