//! What the ranks say to each other. In each round, every rank sends one message to all.
//!
//! A rank whose command has ended goes on answering rounds until all have ended, so a failure leaves none waiting.

use std::mem::ManuallyDrop;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use mpi::Threading;
use mpi::datatype::PartitionMut;
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::Ranks;

pub(super) const OUT_OF_STEP: &str = "the MPI ranks are out of step; all need the same h2c, flags and files";

#[derive(Serialize, Deserialize)]
enum Message<T> {
    Value(T),
    /// A job failed.
    Failed(String),
    /// The command has ended, perhaps with an error.
    Ended(Option<String>),
}

/// Runs `command` with MPI started.
pub(super) fn join(ranks: Ranks, command: impl FnOnce() -> Result<()>) -> Result<()> {
    // Rounds never overlap, but a command may begin them from a pool's thread.
    let (universe, threading) =
        mpi::initialize_with_threading(Threading::Serialized).context("MPI was started twice")?;
    // After a panic, shutting MPI down would wait for the other ranks. Without it, mpirun ends them.
    let universe = ManuallyDrop::new(universe);
    let mut result = check(&ranks, threading).and_then(|()| share_cores()).and_then(|()| command());
    let ended = Message::<()>::Ended(result.as_ref().err().map(|error| format!("{error:#}")));
    let messages = loop {
        let messages: Vec<Message<IgnoredAny>> = round(&ended)?;
        if messages.iter().all(|message| matches!(message, Message::Ended(_))) {
            break messages;
        }
    };
    drop(ManuallyDrop::into_inner(universe));
    for (rank, message) in messages.into_iter().enumerate() {
        if let Message::Ended(Some(error)) = message {
            result = result.and(Err(on_rank(rank, &error)));
        }
    }
    if ranks.is_first() { result } else { Ok(()) }
}

fn check(ranks: &Ranks, threading: Threading) -> Result<()> {
    let found = SimpleCommunicator::world().size() as usize;
    ensure!(
        found == ranks.count,
        "the launcher started {} ranks, but MPI sees {found}; use the mpirun of the library that h2c was built with",
        ranks.count
    );
    ensure!(threading >= Threading::Serialized, "this MPI library does not allow threads");
    Ok(())
}

/// Ranks that may run on the same cores, as when mpirun binds them to a socket or not at all, divide those cores.
fn share_cores() -> Result<()> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let cores = status.lines().find(|line| line.starts_with("Cpus_allowed_list")).map(str::to_owned);
    let place = (mpi::environment::processor_name()?, cores);
    let sharers = share(Ok(place.clone()))?.iter().filter(|&other| *other == place).count();
    if std::env::var_os("RAYON_NUM_THREADS").is_none() {
        let threads = std::thread::available_parallelism()?.get() / sharers;
        rayon::ThreadPoolBuilder::new().num_threads(threads.max(1)).build_global()?;
    }
    Ok(())
}

/// Every rank's value in the order of ranks, or an error if any has one.
pub(super) fn share<T: Serialize + DeserializeOwned>(own: Result<T>) -> Result<Vec<T>> {
    let messages = round(&match &own {
        Ok(value) => Message::Value(value),
        Err(error) => Message::Failed(format!("{error:#}")),
    });
    own?;
    let value = |(rank, message)| match message {
        Message::Value(value) => Ok(value),
        Message::Failed(error) | Message::Ended(Some(error)) => Err(on_rank(rank, &error)),
        Message::Ended(None) => bail!(OUT_OF_STEP),
    };
    messages?.into_iter().enumerate().map(value).collect()
}

fn on_rank(rank: usize, error: &str) -> Error {
    anyhow!("on MPI rank {rank}: {error}")
}

/// Messages are in MessagePack, which unlike JSON carries every float exactly.
fn round<T: DeserializeOwned>(message: &Message<impl Serialize>) -> Result<Vec<Message<T>>> {
    let world = SimpleCommunicator::world();
    let bytes = rmp_serde::to_vec_named(message)
        .or_else(|error| rmp_serde::to_vec_named(&Message::<()>::Failed(error.to_string())))?;
    let mut lengths = vec![0u64; world.size() as usize];
    world.all_gather_into(&(bytes.len() as u64), &mut lengths[..]);
    let total: u64 = lengths.iter().sum();
    ensure!(i32::try_from(total).is_ok(), "the results take {total} bytes, and MPI can carry 2 GiB");
    let lengths: Vec<_> = lengths.into_iter().map(|length| length as i32).collect();
    let starts: Vec<_> =
        lengths.iter().scan(0, |start, length| Some(std::mem::replace(start, *start + length))).collect();
    let mut all = vec![0u8; total as usize];
    world.all_gather_varcount_into(
        &bytes[..],
        &mut PartitionMut::new(&mut all[..], &lengths[..], &starts[..]),
    );
    let decode = |(&start, &length): (&i32, &i32)| {
        rmp_serde::from_slice(&all[start as usize..][..length as usize]).context(OUT_OF_STEP)
    };
    starts.iter().zip(&lengths).map(decode).collect()
}
