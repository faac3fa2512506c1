//! Keeps the counts behind a summary, and judges whether they look like those of a trace that was read rightly.

use anyhow::{Result, ensure};

use super::counts::Objects;
use super::record::Cause;
use super::{Summary, values};

/// Of notes, and of warnings.
const MAX_REMARKS: usize = 10;
/// Fewer requests say nothing about how often keys repeat.
const LEAST_TO_JUDGE: u64 = 20;

#[derive(Default)]
pub struct Tally {
    /// All but the counts that are kept below.
    pub summary: Summary,
    pub objects: Objects,
    /// Lines or packets that were requests.
    pub kept: u64,
    pub ranges_without_offset: u64,
    /// The trace gives these, but sizes are not used.
    pub ranges_ignored: u64,
    /// Requests whose size is far from the one that their object had before.
    pub size_changes: u64,
    /// A host is part of the key, and no flag asked for that.
    pub has_guessed_host: bool,
    /// The line being read, or zero.
    pub line: u64,
    left_out: Vec<(Cause, u64)>,
    /// Since the file began.
    unreadable: u64,
    first_unreadable: Option<(u64, Cause)>,
    records_before_file: u64,
}

pub fn remark(remarks: &mut Vec<String>, text: String) {
    if remarks.len() < MAX_REMARKS && !remarks.contains(&text) {
        remarks.push(text);
    }
}

impl Tally {
    pub fn leave_out(&mut self, cause: Cause) {
        match self.left_out.iter_mut().find(|(other, _)| *other == cause) {
            Some((_, count)) => *count += 1,
            None => self.left_out.push((cause, 1)),
        }
        if matches!(cause, Cause::Unreadable(_)) {
            self.unreadable += 1;
            self.first_unreadable.get_or_insert((self.line, cause));
        }
    }

    #[inline]
    pub fn wants_sample(&self) -> bool {
        self.summary.sample_keys.len() < 3 && self.summary.requests < 1000
    }

    pub fn add_sample(&mut self, key: &[u8]) {
        remark(&mut self.summary.sample_keys, values::shortened(key));
    }

    fn left_out_for(&self, is_counted: impl Fn(Cause) -> bool) -> u64 {
        self.left_out.iter().filter(|(cause, _)| is_counted(*cause)).map(|(_, count)| count).sum()
    }

    pub fn end_file(&mut self) -> Result<()> {
        let total = self.kept + self.left_out_for(|_| true);
        let records = total - std::mem::replace(&mut self.records_before_file, total);
        let unreadable = std::mem::take(&mut self.unreadable);
        let Some((line, cause)) = self.first_unreadable.take() else { return Ok(()) };
        let first = if line > 0 { format!("the first is line {line}: {cause}") } else { cause.to_string() };
        let text = format!("{unreadable} of a file's {records} records cannot be read ({first})");
        ensure!(unreadable * 2 <= records, "{text}; {}", cause.advice());
        let text = if cause == Cause::PARTIAL_PACKET { format!("{text}; {}", cause.advice()) } else { text };
        remark(
            if unreadable * 100 > records { &mut self.summary.warnings } else { &mut self.summary.notes },
            text,
        );
        Ok(())
    }

    pub fn summary(&mut self) -> Summary {
        let mut summary = self.summary.clone();
        let (objects, is_estimate) = self.objects.count();
        (summary.objects, summary.objects_is_estimate) = (objects.min(summary.requests), is_estimate);
        summary.left_out = self.left_out.iter().map(|(cause, count)| (cause.to_string(), *count)).collect();
        let Summary { requests, objects, .. } = summary;
        let mut warn = |is_due: bool, text: &str| summary.warnings.extend(is_due.then(|| text.into()));
        let or_host =
            if self.has_guessed_host { ", or leave the host out with --host-column none" } else { "" };
        warn(
            requests >= LEAST_TO_JUDGE && objects >= requests - requests / 20,
            &format!(
                "nearly every key is distinct, so no cache can help; if the samples are not keys, choose them with \
                 --column{or_host}"
            ),
        );
        warn(
            requests >= LEAST_TO_JUDGE && self.objects.lead >= requests - requests / 5,
            "nearly all keys are the same; if the samples are not keys, choose them with --column",
        );
        warn(
            self.left_out_for(|cause| matches!(cause, Cause::Method(_) | Cause::Status(_))) > self.kept,
            "most requests were left out for their method or status; --all-requests keeps them",
        );
        warn(
            self.left_out_for(|cause| cause == Cause::NoSize) > self.kept,
            "most requests were left out for having no size; choose --size-column, or give all one --object-size",
        );
        if self.ranges_without_offset > 0 {
            summary.warnings.push(format!(
                "{} requests were for ranges (status 206), and count as requests for the start of the object, so hits \
                 may be overstated",
                self.ranges_without_offset
            ));
        }
        if self.ranges_ignored > 0 {
            summary.warnings.push(format!(
                "{} requests give a range, which is ignored since sizes are not used, so hits may be overstated; \
                 --object-size trace uses both",
                self.ranges_ignored
            ));
        }
        if self.size_changes > 0 {
            let is_common = self.size_changes * 100 > requests;
            let remarks = if is_common { &mut summary.warnings } else { &mut summary.notes };
            remarks.push(format!(
                "{} requests have another size than their object had before; if its content changed, hits may be \
                 overstated, and if these are not objects' sizes, see --size-column",
                self.size_changes
            ));
        }
        summary
    }
}
