//! Holding back an Interest that repeats one just sent, for a time that grows with each repeat that is let through.

use h2c_mem::time::Time;

use super::pending::Options;
use super::{FaceId, ParameterError, Parameters, Pending};
use crate::counters::Counter;
use crate::protocol;

#[derive(Clone, Copy)]
pub(super) struct Suppression {
    initial_ms: u16,
    max_ms: u16,
    multiplier: f32,
}

impl Suppression {
    pub const DEFAULT: Self = Self { initial_ms: 10, max_ms: 250, multiplier: 2.0 };

    pub const fn fixed(ms: u16) -> Self {
        Self { initial_ms: ms, max_ms: ms, multiplier: 1.0 }
    }

    /// The parameters have NFD's names.
    pub fn new(parameters: &mut Parameters) -> Result<Self, ParameterError> {
        let initial_ms = parameters
            .take_within("retx-suppression-initial", 1..=u16::MAX)?
            .unwrap_or(Self::DEFAULT.initial_ms);
        let max_ms = parameters.take_within("retx-suppression-max", initial_ms..=u16::MAX)?;
        let multiplier = parameters.take_within("retx-suppression-multiplier", 1.0..=1000.0)?;
        Ok(Self {
            initial_ms,
            max_ms: max_ms.unwrap_or(Self::DEFAULT.max_ms.max(initial_ms)),
            multiplier: multiplier.unwrap_or(Self::DEFAULT.multiplier),
        })
    }

    /// The next interval, or `None` if the present one, which is zero at first, has not passed since `sent_at_us`.
    fn next_ms(self, present_ms: u16, sent_at_us: u64, pending: &Pending<'_>) -> Option<u16> {
        let present_ms = present_ms.max(self.initial_ms);
        let has_passed = pending.now.ms_since(Time::from_us(sent_at_us)) >= present_ms.into();
        (has_passed || protocol::must_be_acted_on(pending.interest))
            .then(|| ((f32::from(present_ms) * self.multiplier) as u16).min(self.max_ms))
    }

    /// Sends the Interest to `face`, unless that has had it too recently. False if it has.
    pub fn send_unless_recent(self, face: FaceId, pending: &mut Pending<'_>) -> bool {
        let suppression_ms = match pending.pit.upstream(pending.id, face) {
            Some(earlier) => self.next_ms(earlier.suppression_ms, earlier.sent_at_us, pending),
            None => Some(0),
        };
        if let Some(suppression_ms) = suppression_ms {
            pending.send(face, Options { suppression_ms, ..Options::default() });
        }
        suppression_ms.is_some()
    }

    /// Counts an Interest that comes too soon after the last as aggregated.
    pub fn may_retransmit(self, pending: &mut Pending<'_>) -> bool {
        let last_sent =
            pending.pit.upstreams(pending.id).map(|upstream| upstream.sent_at_us).max().unwrap_or(0);
        match self.next_ms(pending.pit.entry(pending.id).suppression_ms, last_sent, pending) {
            Some(next_ms) => pending.pit.entry_mut(pending.id).suppression_ms = next_ms,
            None => {
                pending.count(Counter::Aggregated);
                return false;
            }
        }
        true
    }
}
