//! When a worker takes a drive out, and what it does once the control thread has put it back.

use h2c_mem::time::Time;

use super::TicketId;
use super::jobs::{Jobs, READ_PATIENCE_MS};
use crate::counters::Counter;
use crate::store::job::{Job, Kind, Outcome};

const ERRORS_IN_A_ROW: u8 = 4;

#[derive(Default)]
pub struct Health {
    read_errors: u8,
    write_errors: u8,
    /// Where the last failed job ended, until the next tick. A job that starts there was part of the same operation.
    failed_until: u64,
    /// The drive's returns that this worker has seen.
    returns: u64,
    is_catching_up: bool,
}

impl Jobs {
    pub fn note_health(&mut self, job: &mut Job) {
        self.counters.add(Counter::SsdResubmitted, std::mem::take(&mut job.resubmissions));
        let lane = &mut self.lanes[usize::from(job.drive)];
        let health = &mut lane.health;
        let errors = if job.kind == Kind::Write { &mut health.write_errors } else { &mut health.read_errors };
        let Outcome::Failed(errno) = job.outcome else {
            *errors = 0;
            return;
        };
        self.counters.bump(Counter::SsdErrors);
        let is_new =
            std::mem::replace(&mut health.failed_until, job.offset + u64::from(job.len)) != job.offset;
        *errors = errors.saturating_add(is_new.into());
        if *errors >= ERRORS_IN_A_ROW || errno == libc::ENOSPC {
            lane.drive.take_out(errno);
        }
    }

    /// Gives a drive that is back a clean record, and tells whether it may have yet to forget what was replaced.
    #[inline]
    pub fn is_catching_up(&mut self, drive: usize) -> bool {
        let returns = self.lanes[drive].drive.returns();
        if returns != self.lanes[drive].health.returns {
            // Otherwise it would take every write until it had made up for its absence.
            let wear = self.lanes.iter().map(|lane| lane.wear).fold(0.0, f64::max);
            self.lanes[drive].wear = wear;
            self.lanes[drive].health = Health { returns, is_catching_up: true, ..Health::default() };
        }
        self.lanes[drive].health.is_catching_up
    }

    /// Call once the drive holds nothing that was replaced while it was out.
    pub fn report_caught_up(&mut self, drive: usize) {
        if !self.has_old_jobs(drive) {
            let lane = &mut self.lanes[drive];
            lane.health.is_catching_up = false;
            lane.drive.worker_caught_up(self.config.worker, lane.health.returns);
        }
    }

    /// A job from before the fault may hold a slot that is waiting for its wipe.
    fn has_old_jobs(&self, drive: usize) -> bool {
        let returns = self.lanes[drive].health.returns;
        self.tickets
            .iter()
            .any(|ticket| ticket.drive == drive && ticket.job.is_none() && ticket.returns != returns)
    }

    /// Ages the jobs in flight and refills the write budget. Calls `overdue` for each read that is taking too long.
    pub fn tick(&mut self, now: Time, mut overdue: impl FnMut(TicketId)) {
        let elapsed_ms = now.ms_since(std::mem::replace(&mut self.last_tick, now));
        for lane in &mut self.lanes {
            (lane.is_slow, lane.health.failed_until) = (false, 0);
            if let Some(budget) = &mut lane.budget {
                budget.refill(elapsed_ms);
            }
        }
        for (id, ticket) in self.tickets.iter_mut().enumerate().filter(|(_, ticket)| ticket.job.is_none()) {
            // A long gap means that this process was stopped, which says nothing of the drive.
            ticket.age_ms += elapsed_ms.min(250);
            let lane = &mut self.lanes[ticket.drive];
            if ticket.age_ms >= self.config.stall_timeout_ms {
                lane.drive.take_out(libc::ETIMEDOUT);
            }
            if ticket.wanted.is_some() && ticket.age_ms >= READ_PATIENCE_MS {
                lane.is_slow = true;
                overdue(TicketId(id as u32));
            }
        }
    }
}
