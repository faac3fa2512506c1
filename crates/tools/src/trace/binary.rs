//! Binary traces: 32-bit keys, and libCacheSim's oracleGeneral. Neither has a header, so each is known by what its
//! numbers look like, and anything else is refused.

use std::collections::{HashMap, HashSet};
use std::hash::BuildHasherDefault;
use std::io::Read;

use anyhow::{Context, Result, bail, ensure};

use super::Format;
use super::collector::Collector;
use super::counts::{Unhashed, mix};
use super::record::Layout;
use crate::input::{self, Stream};

/// A multiple of both records' sizes.
const BLOCK_BYTES: usize = 24 << 11;
const ORACLE_BYTES: usize = 24;
/// The longest records, in 32-bit words, that are told from keys by their fields.
const MAX_PERIOD: usize = 64;
/// Every period is tried on this many, which is to cost little beside a short trace's replay.
const PERIOD_TEST_WORDS: usize = 1536;

struct Oracle {
    time: u32,
    object: u64,
    bytes: u32,
    /// The number of the object's next request.
    next: i64,
}

impl Oracle {
    #[inline]
    fn decode(record: &[u8; ORACLE_BYTES]) -> Self {
        let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|byte| record[at + byte]));
        let long = |at: usize| u64::from(word(at)) | u64::from(word(at + 4)) << 32;
        Self { time: word(0), object: long(4), bytes: word(12), next: long(16) as i64 }
    }
}

fn is_oracle(start: &[u8]) -> bool {
    let records: Vec<_> = start.as_chunks().0.iter().map(Oracle::decode).collect();
    let steps_back = records.windows(2).filter(|pair| pair[1].time < pair[0].time).count();
    let is_next = |record: &Oracle| matches!(record.next, -2..0x100_0000_0000 | i64::MAX);
    // Three small 64-bit numbers would pass as a record whose object is a multiple of 2^32, and whose size is zero.
    let has_sizes = records.iter().any(|record| record.bytes > 0);
    let has_ends = records.iter().any(|record| record.next < 0 || record.next == i64::MAX);
    let has_low_objects = records.iter().any(|record| record.object as u32 != 0);
    records.iter().all(is_next)
        && steps_back * 5 <= records.len()
        && (has_ends || (has_sizes && has_low_objects))
}

/// Every `period`th word, from `first`.
fn column(words: &[u32], first: usize, period: usize) -> impl Iterator<Item = u32> {
    words[first..].iter().copied().step_by(period)
}

/// Whether, at some period, one column passes a test and another is varied and does not.
fn has_odd_column(words: &[u32], test: impl Fn(usize, usize) -> bool) -> bool {
    let is_varied = |first, period| column(words, first, period).take(64).collect::<HashSet<_>>().len() > 4;
    (2..=MAX_PERIOD.min(words.len() / 8)).any(|period| {
        (0..period).any(|first| test(first, period))
            && (0..period).any(|first| !test(first, period) && is_varied(first, period))
    })
}

/// Whether the words look like the fields of records: one is constant or a time, or is far larger than another.
fn has_fields(words: &[u32]) -> bool {
    let never_falls = |first, period| {
        column(words, first, period).is_sorted()
            || column(words, first, period).map(u32::swap_bytes).is_sorted()
    };
    // In the byte order that makes each the smaller number.
    let bits: Vec<u32> =
        words.iter().map(|word| 32 - word.leading_zeros().max(word.swap_bytes().leading_zeros())).collect();
    let is_uneven = |period: usize| {
        let rows = words.len() / period;
        let means: Vec<_> = (0..period)
            .map(|first| column(&bits, first, period).take(rows).sum::<u32>() / rows as u32)
            .collect();
        means.iter().any(|mean| means.iter().any(|other| mean.abs_diff(*other) > 8))
    };
    has_odd_column(words, never_falls) || (2..=MAX_PERIOD.min(words.len() / 64)).any(is_uneven)
}

fn is_keys(start: &[u8]) -> bool {
    let words: Vec<u32> = start.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)).collect();
    let zeros = words.iter().filter(|&&word| word == 0).count();
    // Small keys may follow any pattern, but that of 64-bit numbers. Unix times are not small.
    if words.iter().all(|&word| word < 1 << 30) {
        let is_zero = |first, period| column(&words, first, period).all(|word| word == 0);
        return (zeros < words.len() || zeros <= 64) && !has_odd_column(&words, is_zero);
    }
    if has_fields(&words[..words.len().min(PERIOD_TEST_WORDS)]) {
        return false;
    }
    let is_narrow = |shift: u32| {
        let mut is_seen = [false; 256];
        for word in &words {
            is_seen[usize::from((word >> shift) as u8)] = true;
        }
        is_seen.iter().filter(|&&is_seen| is_seen).count() <= (words.len() / 16).clamp(1, 16)
    };
    if is_narrow(24) {
        return true;
    }
    // Keys that fill all 32 bits must come again, and not only at a record's distance.
    let mut last = HashMap::<_, _, BuildHasherDefault<Unhashed>>::default();
    let distance =
        |(at, &word): (usize, &u32)| Some(at - last.insert(mix(word.into()), at).filter(|_| word != 0)?);
    let mut distances: Vec<usize> = words.iter().enumerate().filter_map(distance).collect();
    let repeats = distances.len();
    distances.truncate(PERIOD_TEST_WORDS);
    let is_common = |count: usize| count * 10 >= distances.len() * 8;
    let is_loop = repeats * 2 >= words.len()
        && is_common(distances.iter().filter(|&&other| other == distances[0]).count());
    let has_period =
        |period: usize| is_common(distances.iter().filter(|&&distance| distance % period == 0).count());
    let has_records = distances.len() >= 32 && !is_loop && (2..=MAX_PERIOD).any(has_period);
    !has_records && (is_narrow(0) || (repeats * 50 >= words.len() && zeros * 4 <= words.len()))
}

pub fn read(stream: Stream<'_>, collector: &mut Collector<'_>) -> Result<()> {
    let (start, stream) = input::peek(stream, BLOCK_BYTES as u64)?;
    let format = match collector.options.format {
        Some(format) => format,
        None if is_oracle(&start) => Format::Oracle,
        None if is_keys(&start) => Format::Keys,
        None => bail!(
            "it is binary, but does not look like 32-bit keys, oracleGeneral records or a capture; if it is one of \
             those, say so with --trace-format keys or --trace-format oracle"
        ),
    };
    if format == Format::Keys {
        collector.begin_fixed(Layout::new("keys", "32-bit keys", "each big-endian number"))?;
        return read_records(stream, "32-bit key", |keys| {
            keys.iter().try_for_each(|&key| collector.number(u32::from_be_bytes(key).into(), 0))
        });
    }
    collector.begin_fixed(Layout {
        size: Some("obj_size".into()),
        time: Some("timestamp".into()),
        ..Layout::new("oracle", "libCacheSim's oracleGeneral", "obj_id")
    })?;
    read_records(stream, "24-byte record", |records| {
        for record in [records.first(), records.last()].into_iter().flatten() {
            collector.times.note(b"", Oracle::decode(record).time.to_string().as_bytes());
        }
        records
            .iter()
            .map(Oracle::decode)
            .try_for_each(|record| collector.number(record.object, record.bytes.into()))
    })
}

fn read_records<const BYTES: usize>(
    mut stream: Stream<'_>,
    name: &str,
    mut each: impl FnMut(&[[u8; BYTES]]) -> Result<()>,
) -> Result<()> {
    let (mut block, mut count) = (Vec::with_capacity(BLOCK_BYTES), 0);
    loop {
        block.clear();
        stream.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut block).context("cannot read it")?;
        let (records, rest) = block.as_chunks();
        each(records)?;
        count += records.len();
        ensure!(rest.is_empty(), "it ends in the middle of a {name}, after {count} of them");
        if block.len() < BLOCK_BYTES {
            return Ok(());
        }
    }
}
