//! Hit ratios by Che's approximation, for requests that are independent of each other. Sizes are in items.

use super::popularity::Popularity;

/// The chance of a request within `time`.
pub fn within(rate: f64, time: f64) -> f64 {
    -(-rate * time).exp_m1()
}

impl Popularity {
    fn hit_ratio(&self, size: f64, presence: impl Fn(usize, f64, f64) -> f64 + Copy) -> f64 {
        let time = self.characteristic_time(size, presence);
        self.sum(|at, rate| rate * presence(at, rate, time))
    }

    pub fn lru_time(&self, size: f64) -> f64 {
        self.characteristic_time(size, |_, rate, time| within(rate, time))
    }

    pub fn lru(&self, size: f64) -> f64 {
        self.hit_ratio(size, |_, rate, time| within(rate, time))
    }

    /// LRU with a time for each item, in which the others alone fill the cache. That is the common time of a cache
    /// larger by the item's own presence, so it is interpolated between `size` and one more.
    pub fn lru_per_item(&self, size: f64) -> f64 {
        if size + 2.0 > self.sum(|_, _| 1.0) {
            return self.lru(size);
        }
        let knots: Vec<_> =
            (0..=6).map(|knot| f64::from(knot) / 6.0).map(|x| (x, self.lru_time(size + x).ln())).collect();
        let time_at = |x: f64| {
            let basis = |own: f64| {
                knots
                    .iter()
                    .filter(|knot| knot.0 != own)
                    .map(|knot| (x - knot.0) / (own - knot.0))
                    .product::<f64>()
            };
            knots.iter().map(|&(own, log_time)| log_time * basis(own)).sum::<f64>().exp()
        };
        self.sum(|_, rate| rate * (0..12).fold(0.0, |presence, _| within(rate, time_at(presence))))
    }

    /// Random replacement is the same.
    pub fn fifo(&self, size: f64) -> f64 {
        self.hit_ratio(size, |_, rate, time| rate * time / (1.0 + rate * time))
    }

    /// LRU that stores a miss with probability `q`.
    pub fn q_lru(&self, size: f64, q: f64) -> f64 {
        self.hit_ratio(size, |_, rate, time| {
            q * within(rate, time) / ((-rate * time).exp() + q * within(rate, time))
        })
    }

    /// The most popular items, always: the best that any policy can do without knowing the future.
    pub fn lfu(&self, size: f64) -> f64 {
        1.0 - self.after(size).sum(|_, rate| rate)
    }

    /// Stages of names before the cache, each taken as independent of the last.
    pub fn k_lru(&self, size: f64, names: &[f64]) -> f64 {
        let next_stage = |before: Vec<f64>, &size: &f64| {
            let presence = |at: usize, rate: f64, time: f64| {
                let entering = within(rate, time) * before[at];
                entering / ((-rate * time).exp() + entering).max(f64::MIN_POSITIVE)
            };
            let time = self.characteristic_time(size, presence);
            self.0.iter().enumerate().map(|(at, group)| presence(at, group.rate, time)).collect()
        };
        let last = names.iter().chain([&size]).fold(vec![1.0; self.0.len()], next_stage);
        self.sum(|at, rate| rate * last[at])
    }

    /// The shares of requests that hit in `fronts` LRU caches of `front` items each, and in one of `back` behind them.
    pub fn two_layers(&self, front: f64, back: f64, fronts: f64) -> [f64; 2] {
        let time = self.lru_time(front);
        let missed = self.missed(|rate| within(rate, time));
        let back_time = missed.lru_time(back);
        let useful_time = back_time - time.min(back_time / fronts);
        [
            self.sum(|_, rate| rate * within(rate, time)),
            missed.sum(|_, rate| rate * within(rate, useful_time)),
        ]
    }

    /// The same for a cluster, in which each member has a front cache for what it does not own. There are at least two.
    pub fn cluster(&self, front: f64, back: f64, members: f64) -> [f64; 2] {
        let foreign = (members - 1.0) / members;
        let time = self.lru_time(front / foreign);
        let missed = self.missed(|rate| foreign * within(rate, time));
        let back_time = missed.lru_time(back);
        let back_hit = |rate: f64| {
            let others = (members - 1.0) * (-rate * time).exp();
            let span = back_time * (1.0 + others);
            let via_another = within(rate / members, span - others * time.min(back_time / members));
            (within(rate / members, span) + others * via_another) / (1.0 + others)
        };
        [
            self.sum(|_, rate| rate * foreign * within(rate, time)),
            missed.sum(|at, rate| rate * back_hit(self.0[at].rate)),
        ]
    }

    /// The router's two tiers under probation: DRAM hits, SSD hits and SSD writes, for each request.
    ///
    /// Each time an item misses in DRAM it is on SSD or not, and those times form a chain of two states.
    pub fn probation(&self, dram: f64, ssd: f64, r_min: u8) -> [f64; 3] {
        self.probation_after(f64::MAX, dram, ssd, r_min)
    }

    /// The same, so many `requests` after a start with empty caches. A high R_min can take very long to fill the SSD.
    pub fn probation_after(&self, requests: f64, dram: f64, ssd: f64, r_min: u8) -> [f64; 3] {
        let dram_time = self.lru_time(dram).min(requests);
        // The item's presence on SSD, and its hits and writes for each request.
        let item = |rate: f64, ssd_time: f64| {
            let (load, spare) = ((rate * dram_time).min(200.0), (ssd_time - dram_time).max(0.0));
            let (repeats, returns) = (within(load, 1.0), within(rate, ssd_time));
            let passes = repeats.powi(i32::from(r_min) - 1);
            // Beyond DRAM's own time: the mean wait for the next miss, and the mean stay of an item that is hit.
            let wait = (load.exp() - load) / rate;
            let stay = if load < 1e-6 { dram_time / 2.0 } else { (load.exp_m1() - load) / rate / repeats };
            let kept = within(1.0 / wait, spare);
            let rewritten = if spare > 0.0 { passes.min(repeats * (-spare / stay).exp()) } else { passes };
            let gained = passes * returns;
            let changes = ((-spare / wait).exp() - rewritten * returns + gained).max(f64::MIN_POSITIVE);
            let misses = rate * (-load).exp();
            let on_ssd = (gained / changes).min(1.0) * within(misses * changes, requests);
            let writes = (1.0 - on_ssd) * passes + on_ssd * rewritten;
            let held = writes * returns / rate + on_ssd * (dram_time.min(ssd_time) + wait * kept);
            [(misses * held).min(within(misses * passes, requests)), misses * on_ssd, misses * writes]
        };
        let dram_hits = self.sum(|_, rate| rate * within(rate, dram_time));
        if ssd == 0.0 {
            return [dram_hits, 0.0, 0.0];
        }
        let time = self.characteristic_time(ssd, |_, rate, time| item(rate, time)[0]);
        [dram_hits, self.sum(|_, rate| item(rate, time)[1]), self.sum(|_, rate| item(rate, time)[2])]
    }

    /// The same on a log, where a record stays for a fixed time whether it is hit or not.
    pub fn probation_on_log_after(&self, requests: f64, dram: f64, ssd: f64, r_min: u8) -> [f64; 3] {
        let dram_time = self.lru_time(dram).min(requests);
        // The item's presence on SSD, and its hits and writes for each request.
        let item = |rate: f64, ssd_time: f64| {
            let load = (rate * dram_time).min(200.0);
            let misses = rate * (-load).exp();
            let offers = misses * within(load, 1.0).powi(i32::from(r_min) - 1);
            let on_ssd = (offers * ssd_time / (1.0 + offers * ssd_time)).min(within(offers, requests));
            [on_ssd, misses * on_ssd, offers * (1.0 - on_ssd)]
        };
        let dram_hits = self.sum(|_, rate| rate * within(rate, dram_time));
        if ssd == 0.0 {
            return [dram_hits, 0.0, 0.0];
        }
        let time = self.characteristic_time(ssd, |_, rate, time| item(rate, time)[0]);
        [dram_hits, self.sum(|_, rate| item(rate, time)[1]), self.sum(|_, rate| item(rate, time)[2])]
    }
}
