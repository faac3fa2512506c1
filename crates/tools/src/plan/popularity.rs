//! A catalogue as a few thousand groups of about equally popular items, so that a model costs the same for any size.

/// Ranks up to this are groups of one. Each later group is a hundredth longer than all before it.
const EXACT_RANKS: u64 = 1000;
/// One-timers are a group of so many items that none returns.
const ENDLESS: f64 = 1e60;

#[derive(Clone, Copy, Debug, serde::Serialize)]
pub struct Law {
    pub objects: u64,
    pub alpha: f64,
    /// The share of requests that are for objects outside the catalogue, each asked for once.
    pub one_timers: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct Group {
    pub items: f64,
    /// The share of requests that each gets.
    pub rate: f64,
}

/// By falling popularity.
#[derive(Clone, Debug)]
pub struct Popularity(pub Vec<Group>);

/// The integral of x^-power, in a form that stays accurate as the power nears one.
pub fn integral(from: f64, to: f64, power: f64) -> f64 {
    match (1.0 - power, (to / from).ln()) {
        (0.0, span) => span,
        (rise, span) => from.powf(rise) * (rise * span).exp_m1() / rise,
    }
}

/// Each group's size, with the sum of rank^-alpha over it.
pub fn zipf_weights(objects: u64, alpha: f64) -> impl Iterator<Item = (f64, f64)> {
    let next = move |&(_, last): &(u64, u64)| {
        (last < objects)
            .then(|| (last, (last + if last < EXACT_RANKS { 1 } else { last / 100 }).min(objects)))
    };
    std::iter::successors(Some((0, 1)), next).map(move |(before, last)| match last - before {
        1 => (1.0, (last as f64).powf(-alpha)),
        items => (items as f64, integral(before as f64 + 0.5, last as f64 + 0.5, alpha)),
    })
}

impl Popularity {
    pub fn new(Law { objects, alpha, one_timers }: Law) -> Self {
        let scale = (1.0 - one_timers) / zipf_weights(objects, alpha).map(|(_, weight)| weight).sum::<f64>();
        let groups =
            zipf_weights(objects, alpha).map(|(items, weight)| Group { items, rate: scale * weight / items });
        Self(
            groups
                .chain([Group { items: ENDLESS, rate: one_timers / ENDLESS }])
                .filter(|group| group.rate > 0.0)
                .collect(),
        )
    }

    /// Over all items, of a function of each one's place in the groups and its rate.
    pub fn sum(&self, each: impl Fn(usize, f64) -> f64) -> f64 {
        self.0.iter().enumerate().map(|(at, group)| group.items * each(at, group.rate)).sum()
    }

    /// What passes a cache that hits each item so often.
    pub fn missed(&self, hit: impl Fn(f64) -> f64) -> Self {
        Self(
            self.0
                .iter()
                .map(|&group| Group { rate: group.rate * (1.0 - hit(group.rate)), ..group })
                .collect(),
        )
    }

    /// All but the most popular items.
    pub fn after(&self, mut top: f64) -> Self {
        let rest = |group: &Group| {
            let taken = group.items.min(top);
            top -= taken;
            Group { items: group.items - taken, ..*group }
        };
        Self(self.0.iter().map(rest).collect())
    }

    /// The time, in requests, at which the items' `presence` adds up to `size`. It is vast if all of them fit.
    pub fn characteristic_time(&self, size: f64, presence: impl Fn(usize, f64, f64) -> f64) -> f64 {
        let excess = |log_time: f64| self.sum(|at, rate| presence(at, rate, log_time.exp())) - size;
        let (mut low, mut high) = ((-10.0, excess(-10.0)), (120f64, excess(120.0)));
        if low.1 >= 0.0 || high.1 <= 0.0 {
            return if low.1 >= 0.0 { 0.0 } else { high.0.exp() };
        }
        // Halving finds the neighbourhood, where the curve is straight enough for false position.
        let mut guess = 0.0;
        for step in 0..20 {
            guess = low.0 + (high.0 - low.0) * if step < 15 { 0.5 } else { low.1 / (low.1 - high.1) };
            match excess(guess) {
                value if value < 0.0 => low = (guess, value),
                value => high = (guess, value),
            }
        }
        guess.exp()
    }
}
