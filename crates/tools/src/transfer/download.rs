//! Fetches an object's chunks in order. A second thread checks and writes them meanwhile.

use std::io::{IoSlice, Write};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use h2c_wire::NackReason;
use h2c_wire::uri::Uri;

use super::client::{Client, Reply, TICK, accept_all, describe, is_passing};
use super::names::{Part, join, parts_after};
use super::packets::{Answer, Request};
use super::pipeline::Pipeline;

const LIFETIME: Duration = Duration::from_secs(4);
const BATCH_CHUNKS: usize = 64;
const QUEUED_BATCHES: usize = 4;
/// A route may be missing for a moment, so a chunk is given up only after so many refusals.
const MOST_REFUSALS: u32 = 4;

#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub bytes: u64,
    pub chunks: u64,
    pub all_chunks: Option<u64>,
    pub retransmissions: u64,
    /// At the end: the chunks that had no digest to check.
    pub unchecked: u64,
}

/// Fails if the next chunk does not come within `timeout`. `report` is called twenty times a second.
pub fn download(
    client: &mut Client<'_>,
    name: &[u8],
    timeout: Duration,
    out: &mut (impl Write + Send),
    report: impl FnMut(&Progress),
) -> Result<Progress> {
    let (batches, queue) = sync_channel(QUEUED_BATCHES);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| check_and_write(queue, out));
        let fetched = fetch(client, name, timeout, batches, report);
        // A writer that fails stops the fetching too, and knows the cause.
        let unchecked = writer.join().map_err(|_| anyhow!("the thread that writes has died"))??;
        fetched.map(|progress| Progress { unchecked, ..progress })
    })
}

/// Returns how many chunks had no digest.
fn check_and_write(queue: Receiver<Vec<Answer>>, out: &mut impl Write) -> Result<u64> {
    let mut unchecked = 0;
    for batch in queue {
        unchecked += accept_all(&batch)?;
        let contents = batch.iter().map(Answer::content).filter(|content| !content.is_empty());
        let mut parts: Vec<_> = contents.map(IoSlice::new).collect();
        let mut unwritten = &mut parts[..];
        while !unwritten.is_empty() {
            let written = out.write_vectored(unwritten)?;
            ensure!(written > 0, "the output takes no more");
            IoSlice::advance_slices(&mut unwritten, written);
        }
    }
    Ok(unchecked)
}

fn fetch(
    client: &mut Client<'_>,
    name: &[u8],
    timeout: Duration,
    batches: SyncSender<Vec<Answer>>,
    mut report: impl FnMut(&Progress),
) -> Result<Progress> {
    let (mut pipeline, mut progress, mut batch) =
        (Pipeline::<Answer>::new(), Progress::default(), Vec::new());
    // The clock stands still while the output is behind, so that a slow reader causes no timeout.
    let (mut began, mut moved_at, mut reported_at) = (Instant::now(), Duration::ZERO, Duration::ZERO);
    let mut refusals: Option<(u32, NackReason)> = None;
    loop {
        let now = began.elapsed();
        while let Some(chunk) = pipeline.next_request(now) {
            client
                .send(&Request { name: &join(name, &[Part::Chunk(chunk)]), ..Request::default() }, LIFETIME);
        }
        let has_received = client.receive(
            pipeline.next_due().map_or(TICK, |due| due.saturating_sub(now)),
            |its_name, reply| {
                let Some(&[Part::Chunk(chunk)]) = parts_after(its_name, name).as_deref() else { return };
                match reply {
                    Reply::Answer { answer, is_marked } => {
                        pipeline.on_chunk(chunk, answer, is_marked, began.elapsed())
                    }
                    // It is asked for again when its time is up. Only the first chunk is sure to exist.
                    Reply::Refusal(reason) if chunk == pipeline.first() && !is_passing(reason) => {
                        refusals = Some((refusals.map_or(1, |(count, _)| count + 1), reason))
                    }
                    Reply::Refusal(_) => {}
                }
            },
        )?;
        let (now, mut is_whole) = (began.elapsed(), false);
        while let Some((chunk, answer)) = (!is_whole).then(|| pipeline.take()).flatten() {
            ensure!(
                pipeline.last.zip(answer.last_chunk).is_none_or(|(earlier, later)| earlier == later),
                "{} disagrees with earlier chunks on how many there are, so that name has been published twice; \
                 remove the old chunks from the cache with `h2c cs erase`",
                Uri(&answer.name())
            );
            pipeline.last = answer.last_chunk.or(pipeline.last);
            ensure!(
                pipeline.last.is_none_or(|last| chunk <= last),
                "{} says that the object ends before it",
                Uri(&answer.name())
            );
            (is_whole, moved_at, refusals) = (pipeline.last == Some(chunk), now, None);
            (progress.bytes, progress.chunks) = (progress.bytes + answer.content().len() as u64, chunk + 1);
            batch.push(answer);
            if batch.len() == BATCH_CHUNKS || is_whole {
                let blocked_at = Instant::now();
                batches.send(std::mem::take(&mut batch)).ok().context("the output has failed")?;
                began += blocked_at.elapsed();
            }
        }
        (progress.all_chunks, progress.retransmissions) =
            (pipeline.last.map(|last| last.saturating_add(1)), pipeline.retransmissions);
        if is_whole {
            return Ok(progress);
        }
        if now >= reported_at + TICK {
            reported_at = now;
            client.check_interrupt()?;
            report(&progress);
        }
        // What has arrived is read first, so that no timer runs out on an answer that is already here.
        if !has_received {
            pipeline.expire(now);
        }
        let missing = || Uri(&join(name, &[Part::Chunk(pipeline.first())])).to_string();
        match refusals {
            Some((MOST_REFUSALS.., reason)) => bail!(
                "cannot get {}: no cache has it, and the Interest was refused ({})",
                missing(),
                describe(reason)
            ),
            _ => ensure!(now - moved_at < timeout, "cannot get {}: no answer in {timeout:?}", missing()),
        }
    }
}
