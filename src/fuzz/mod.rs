//! The bodies of the fuzz targets. Each takes any bytes and panics only on a fault. The tests here run the same
//! code on seeded input.

mod ccnx;
mod links;
mod management;
mod parsers;
mod pipeline;

pub use self::ccnx::{ccnx_packets, ccnx_pipeline};
pub use self::links::links;
pub use self::management::management;
pub use self::parsers::{files, packets};
pub use self::pipeline::pipeline;

/// Hands out the input as choices, and zeroes once it has run out.
struct Choices<'a>(&'a [u8]);

impl<'a> Choices<'a> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn below(&mut self, limit: usize) -> usize {
        usize::from(self.byte()) % limit
    }

    fn flag(&mut self) -> bool {
        self.byte() & 1 == 1
    }

    fn bytes(&mut self) -> &'a [u8] {
        let len = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..len).unwrap_or_default()
    }

    /// One of few enough names that packets often meet.
    fn name(&mut self) -> Vec<u8> {
        let components: [&[u8]; 8] = [
            b"\x08\x01a",
            b"\x08\x01a",
            b"\x08\x01b",
            b"\x32\x01\x00",
            b"\x32\x01\x09",
            b"\x32\x02\x00\x09",
            b"\x08\x09localhost",
            b"\x08\x08localhop",
        ];
        (0..=self.below(3)).flat_map(|_| components[self.below(8).min(self.below(8))]).copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use h2c_wire::ccnx::samples::Sample;
    use h2c_wire::testing::recorded;

    /// Random bytes, and `samples` with a few bytes changed, added or removed.
    fn run(target: fn(&[u8]), cases: u64, samples: &[Vec<u8>]) {
        for seed in 0..cases {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut input = match rng.choice(samples).filter(|_| seed % 8 != 0) {
                Some(sample) => sample.clone(),
                None => std::iter::repeat_with(|| rng.u8(..)).take(1 + seed as usize % 3000).collect(),
            };
            for _ in 0..rng.usize(..4) {
                let (at, byte) = (rng.usize(..input.len()), rng.u8(..));
                match rng.u8(..4) {
                    0 => input.insert(at, byte),
                    1 if input.len() > 1 => _ = input.remove(at),
                    _ => input[at] = byte,
                }
            }
            assert!(std::panic::catch_unwind(|| target(&input)).is_ok(), "seed {seed}");
        }
    }

    #[test]
    fn packets() {
        run(super::packets, 200_000, &recorded().into_iter().map(|vector| vector.1).collect::<Vec<_>>());
    }

    #[test]
    fn ccnx() {
        let object =
            Sample::object("ccnx:/a/0x1000=b/chunk=300", b"x").expiring(7).header(2, 9).key(1).build();
        let interest = Sample::interest("ccnx:/a/chunk=0").header(1, 9).key(1).hash_of(&object).build();
        run(super::ccnx_packets, 200_000, &[object, interest, Sample::object("ccnx:/", b"x").build()]);
        run(super::ccnx_pipeline, 500, &[]);
    }

    #[test]
    fn files() {
        let example = include_str!("../../docs/h2c.toml")
            .replace("\n#", "\n")
            .replace("\n ", "\n# ")
            .replace("via =", "# =")
            .replace("remote =", "# =");
        run(super::files, 2000, &[example.into_bytes()]);
    }

    #[test]
    fn links() {
        run(super::links, 3000, &[vec![1; 8], vec![3, 1, 2, 9, 0, 0, 0, 0]]);
    }

    #[test]
    fn management() {
        run(super::management, 1000, &[]);
    }

    #[test]
    fn pipeline() {
        run(super::pipeline, 1000, &[]);
    }
}
