//! Direct mode's RSS settings, which send UDP port `first + w` to worker `w`'s queue whoever the sender is.
//!
//! RSS hashes the addresses and ports with a Toeplitz key, and the low bits of the hash index a table of queues.
//! With a single bit set in the key, the hash is a mirrored window on its input. The window is put on the low
//! bits of the destination port, which is last. That place differs between IPv4 and IPv6, so a key serves one.

use crate::face::card::MAX_DIRECT_WORKERS;

pub const ENTRIES: usize = MAX_DIRECT_WORKERS as usize;
const BITS: usize = ENTRIES.ilog2() as usize;
/// Enough for IPv6's 36 bytes of input.
pub const MIN_KEY_BYTES: usize = 40;

pub fn key(bytes: usize, is_ipv6: bool) -> Vec<u8> {
    let input_bits = if is_ipv6 { 288 } else { 96 };
    let (bit, mut key) = (input_bits - 1 + 32 - BITS, vec![0; bytes]);
    key[bit / 8] = 0x80 >> (bit % 8);
    key
}

/// The queue for each value of the hash's low bits.
pub fn table(first_port: u16, queues: u16) -> [u16; ENTRIES] {
    std::array::from_fn(|hash| {
        let port = (hash as u16).reverse_bits() >> (16 - BITS);
        port.wrapping_sub(first_port) % ENTRIES as u16 % queues
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn toeplitz(key: &[u8], input: &[u8]) -> u32 {
        let bit = |bytes: &[u8], at: usize| u32::from(bytes[at / 8] >> (7 - at % 8) & 1);
        let window = |at: usize| (at..at + 32).fold(0, |window, at| window << 1 | bit(key, at));
        (0..8 * input.len()).filter(|&at| bit(input, at) == 1).fold(0, |hash, at| hash ^ window(at))
    }

    #[test]
    fn each_port_reaches_its_queue_from_any_sender() {
        // The first vector of the RSS specification, which DPDK's own tests use too.
        let usual_key = 0x6d5a_56da_255b_0ec2_4167_253d_43a3_8fb0_u128.to_be_bytes();
        assert_eq!(
            toeplitz(&usual_key, &[66, 9, 149, 187, 161, 142, 100, 80, 0x0a, 0xea, 0x06, 0xe6]),
            0x51cc_c178
        );
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let (is_ipv6, first, queues) = (rng.bool(), rng.u16(1..65000), rng.u16(1..=64));
            let (worker, mut input) = (rng.u16(..queues), vec![0; if is_ipv6 { 34 } else { 10 }]);
            rng.fill(&mut input);
            input.extend((first + worker).to_be_bytes());
            let hash = toeplitz(&key([40, 52][rng.usize(..2)], is_ipv6), &input);
            assert_eq!(table(first, queues)[hash as usize % ENTRIES], worker);
        }
    }
}
