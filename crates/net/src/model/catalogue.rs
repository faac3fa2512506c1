//! The objects as classes. Those in a class are about equally popular and have the same origin.

use std::ops::Range;

use anyhow::{Result, ensure};
use h2c_tools::plan::popularity::{Group, Law, Popularity};

use crate::demand::Demand;

pub struct Catalogue {
    /// Each origin's classes lie together.
    pub classes: Popularity,
    /// By place in [`Demand::origins`].
    pub by_origin: Vec<Range<usize>>,
}

pub fn check_law(law: Law) -> Result<()> {
    ensure!(law.objects > 0, "--objects must be at least 1");
    ensure!((0.0..=10.0).contains(&law.alpha), "--alpha must be from 0 to 10");
    ensure!((0.0..=1.0).contains(&law.one_timers), "--one-timers must be from 0 to 1");
    Ok(())
}

impl Catalogue {
    /// The most popular objects have the origins that the simulator gives them. The rest are shared out evenly.
    pub fn new(law: Law, demand: &Demand) -> Result<Self> {
        check_law(law)?;
        let origins = demand.origins.len();
        let mut own = vec![Vec::new(); origins];
        let mut shared: Vec<Group> = Vec::new();
        // Every origin repeats the shared classes, so more origins get fewer and wider ones.
        let (widest, mut first_rate) = (1.0 + 0.01 * (origins - 1).min(10) as f64, 0.0);
        for (object, group) in (0..).zip(Popularity::new(law).0) {
            match shared.last_mut() {
                _ if group.items == 1.0 => own[demand.origin_index(object)].push(group),
                Some(last) if group.rate * widest >= first_rate => {
                    let items = last.items + group.items;
                    *last =
                        Group { items, rate: (last.items * last.rate + group.items * group.rate) / items };
                }
                _ => {
                    first_rate = group.rate;
                    shared.push(group);
                }
            }
        }
        let (mut classes, mut by_origin) = (Vec::new(), Vec::new());
        for own in own {
            let first = classes.len();
            classes.extend(own);
            classes
                .extend(shared.iter().map(|&group| Group { items: group.items / origins as f64, ..group }));
            by_origin.push(first..classes.len());
        }
        Ok(Self { classes: Popularity(classes), by_origin })
    }

    /// Over one origin's objects, of a function of each one's class and rate.
    pub fn sum(&self, origin: usize, each: impl Fn(usize, f64) -> f64) -> f64 {
        let of_class = |at: usize| self.classes.0[at].items * each(at, self.classes.0[at].rate);
        self.by_origin[origin].clone().map(of_class).sum()
    }
}
