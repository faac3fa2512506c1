//! The limits that the router is measured against: the same links and working set, with no tables and no checks.
//! This file has the thread on which each runs.

pub mod answers;
pub mod memif;
pub mod sockets;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use anyhow::Result;
use h2c_core::counters::Cell;
use h2c_io::clock::now_us;
use h2c_tools::traffic::consumer::Consumer;

use super::rig::{Rig, Side, thread_cpu_ns};
use crate::runtime::plan::pin;

const THREAD_NAME: &str = "h2c-bare";

#[derive(Default)]
struct Switches {
    is_on: AtomicBool,
    is_over: AtomicBool,
    busy_us: Cell,
}

/// A thread on the subject's core that works only while it is switched on.
pub struct Bare {
    switches: Arc<Switches>,
    thread: Option<JoinHandle<Result<()>>>,
    blocks: bool,
}

impl Bare {
    /// `prepare` runs on the thread, and makes a step that tells whether it did any work.
    pub fn spawn<S: FnMut() -> Result<bool>>(
        rig: &Rig<'_>,
        blocks: bool,
        prepare: impl FnOnce() -> Result<S> + Send + 'static,
    ) -> Result<Self> {
        rig.need_two_cores()?;
        let (switches, core) = (Arc::<Switches>::default(), rig.subject_core());
        let ours = switches.clone();
        let thread = std::thread::Builder::new().name(THREAD_NAME.into()).spawn(move || {
            pin(&[core])?;
            let mut step = prepare()?;
            while !switches.is_over.load(Relaxed) {
                let mut us = now_us();
                while switches.is_on.load(Relaxed) {
                    let progressed = step()?;
                    let before = std::mem::replace(&mut us, now_us());
                    switches.busy_us.add(if progressed { us - before } else { 0 });
                }
                std::thread::park();
            }
            Ok(())
        })?;
        Ok(Self { switches: ours, thread: Some(thread), blocks })
    }

    fn switch(&self, on: bool) {
        self.switches.is_on.store(on, Relaxed);
        if let Some(thread) = &self.thread {
            thread.thread().unpark();
        }
    }

    pub fn side(&self, consumer: Consumer) -> Side<'_> {
        let spent_ns = || {
            if self.blocks {
                thread_cpu_ns("self", Some(THREAD_NAME))
            } else {
                self.switches.busy_us.get() * 1000
            }
        };
        Side { switch: Box::new(|on| self.switch(on)), ..Side::new("bare", consumer, Box::new(spent_ns)) }
    }
}

impl Drop for Bare {
    fn drop(&mut self) {
        self.switches.is_over.store(true, Relaxed);
        self.switch(false);
        self.thread.take().map(JoinHandle::join);
    }
}
