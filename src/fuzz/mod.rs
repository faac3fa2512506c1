//! The bodies of the fuzz targets. Each takes any bytes and panics only on a fault. The tests here run the same
//! code on seeded input.

mod ccnx;
mod links;
mod management;
mod parsers;
mod pipeline;
mod testbed;

pub use self::ccnx::{ccnx_packets, ccnx_pipeline};
pub use self::links::links;
pub use self::management::management;
pub use self::parsers::{files, maps, packets};
pub use self::pipeline::pipeline;
pub use self::testbed::{certificates, nfd_conf, websocket};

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
    fn traces() {
        let texts = [
            "time,host,url,bytes,range\n1,a.example,\"/a,b\",70000,bytes=5-40000\n2,b.example,/c,9.0,\n",
            "1 17 300\n2 18 400\n3 17 300\n",
            "0,a:b,3,70,1,get,0\n0,c,1,5,2,set,9\n",
            "a.example:80 ::1 - - [1/Jan/2026:00:00:00 +0000] \"GET /a HTTP/1.1\" 206 5 \"-\" \"b\"\n",
            "[2026-01-01T00:00:00Z] \"GET /a HTTP/2\" 200 - 0 7 1 1 \"-\" \"b\" \"c\" \"a.example\"\n",
            "#Fields: date time cs-uri-stem sc-bytes\n2026-01-01 00:00:00 /a 5\n",
            "[{\"request\": {\"uri\": \"/a\", \"host\": [\"b\"]},\n\"size\": 7}]",
            "1.5 9 ::1 TCP_MISS/200 5 GET http://a/b - DIRECT/- -\n",
            "1.5 DEBUG: [nfd.Forwarder] onIncomingInterest in=1 interest=/a/%00%01 nonce=1\n",
            "/a/seg=0\n/a/seg=9\n/b\n",
        ];
        let interest = b"\x64\x0f\x50\x0d\x05\x0b\x07\x03\x08\x01a\x0a\x04abcd";
        let packet = |protocol: u8, transport: &[u8]| {
            let len = (20 + transport.len() + interest.len()) as u8;
            let record = [0, 0, len.into(), len.into()].map(u32::to_le_bytes);
            [
                record.as_flattened(),
                &[0x45, 0, 0, len, 0, 0, 0, 0, 9, protocol],
                &[0; 10],
                transport,
                interest,
            ]
            .concat()
        };
        let tcp = |sequence: u8| {
            packet(6, &[0x18, 0xdb, 0, 1, 0, 0, 0, sequence, 0, 0, 0, 0, 0x50, 0, 0, 0, 0, 0, 0, 0])
        };
        let header = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65535, 101].map(u32::to_le_bytes).concat();
        let capture = [header, packet(17, &[0, 1, 0, 2, 0, 25, 0, 0]), tcp(0), tcp(34), tcp(17)].concat();
        let samples: Vec<_> = texts.map(Vec::from).into_iter().chain([capture]).collect();
        for sample in &samples {
            h2c_tools::trace::read_bytes(sample, &Default::default(), 100).unwrap();
        }
        run(super::files, 2000, &samples);
    }

    #[test]
    fn maps() {
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/vectors/maps")).unwrap();
        let mut samples: Vec<_> = files.map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect();
        samples.sort();
        run(super::maps, 2000, &samples);
    }

    #[test]
    fn websocket() {
        let request = b"GET / HTTP/1.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Key: a\r\nSec-WebSocket-Version: 13\r\n\r\n";
        let frames = b"\x82\x83abcdxyz\x02\x81\0\0\0\0p\x89\x81abcd!\x80\xfe\0\x02abcdqr\x82\xff\0\0\0\0\0\0\0\x01abcds\x8a\x80abcd";
        run(super::websocket, 2000, &[request.into(), frames.into(), frames.repeat(3)]);
    }

    #[test]
    fn certificates() {
        let announcement = crate::mgmt::announcement::Announcement::build(b"\x08\x01a", 1000, 1);
        run(super::certificates, 2000, &[&super::testbed::GENUINE[1..], &[announcement]].concat());
    }

    #[test]
    fn nfd_conf() {
        run(super::nfd_conf, 1000, &[include_bytes!("../../tests/vectors/nfd.conf").into()]);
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
