use super::*;

#[test]
fn slack_covers_every_class() {
    let mut classes = CLASS_LINES[1..].to_vec();
    classes.dedup();
    assert!(classes.len() * PAGE_BYTES <= CLASS_SLACK_BYTES, "{} classes", classes.len());
}

#[test]
fn buffers_never_overlap_and_all_return_from_other_threads() {
    let mut pool = Pool::new(8 << 20, Commit::OnUse, false).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    let (sender, receiver) = std::sync::mpsc::sync_channel::<(Buf, u8)>(100);
    let checker =
        std::thread::spawn(move || receiver.iter().all(|(buf, fill)| buf.iter().all(|&b| b == fill)));
    let mut held = Vec::new();
    for _ in 0..20_000 {
        let (mut buf, fill) = (pool.alloc(rng.usize(..=MAX_FRAME_BYTES)).unwrap(), rng.u8(..));
        buf.fill(fill);
        let buf = buf.freeze();
        sender.send((buf.clone(), fill)).unwrap();
        held.push((buf, fill));
        if held.len() > 200 {
            let (buf, fill) = held.swap_remove(rng.usize(..held.len()));
            assert!(buf.iter().all(|&byte| byte == fill));
            pool.release(buf);
        }
    }
    drop((sender, held));
    assert!(checker.join().unwrap());
    pool.reclaim();
    assert_eq!((pool.live(), pool.unused_bytes()), (0, 8 << 20));
}

#[test]
fn pages_move_between_classes() {
    let mut pool = Pool::new(2 * PAGE_BYTES, Commit::OnUse, false).unwrap();
    for (len, fits) in [(4200, 30), (90, 1024), (8800, 14)] {
        let held: Vec<_> = std::iter::from_fn(|| pool.alloc(len)).collect();
        assert_eq!(held.len(), fits);
    }
    assert!(pool.alloc(MAX_FRAME_BYTES + LINE).is_none());
}

fn small_pool() -> Pool {
    Pool::new(2 * PAGE_BYTES, Commit::OnUse, false).unwrap()
}

fn label(at: u16, len: u16) -> Label {
    Label { name: Span { at, len }, fresh_until: Time(7) }
}

/// Lengths that come out small when a header is added to them, or when they are cut to 16 or 32 bits.
fn wrapping_lengths() -> impl Iterator<Item = usize> {
    (0..2 * LINE).flat_map(|small| [usize::MAX - small, (1 << 16) + small, (1 << 32) + small])
}

#[test]
fn a_length_that_would_wrap_is_refused() {
    let mut pool = small_pool();
    let mut buf = pool.copy(b"0123456789").unwrap();
    buf.narrow(Span { at: 4, len: 3 });
    for len in wrapping_lengths() {
        assert!(pool.alloc(len).is_none(), "{len}");
        assert!(!buf.resize(len), "{len}");
    }
    assert_eq!((&buf[..], pool.live()), (&b"456"[..], 1));
    assert_eq!(pool.alloc(MAX_BYTES).unwrap().len(), MAX_BYTES);
    assert!(pool.alloc(MAX_BYTES + 1).is_none());
}

#[test]
fn a_buffer_grows_up_to_its_neighbour_and_no_further() {
    let mut pool = small_pool();
    let (mut buf, neighbour) = (pool.alloc(10).unwrap(), pool.copy_labelled(b"next", label(1, 2)).unwrap());
    buf.narrow(Span { at: 10, len: 0 });
    let room = LINE - HEADER_BYTES - 10;
    assert!(!buf.resize(room + 1) && buf.resize(room));
    buf.fill(0xff);
    assert_eq!(buf.as_ptr_range().end.addr(), neighbour.address());
    assert_eq!((&neighbour[..], neighbour.name()), (&b"next"[..], &b"ex"[..]));
}

#[test]
#[should_panic(expected = "span.end()")]
fn narrowing_cannot_widen() {
    small_pool().alloc(10).unwrap().narrow(Span { at: u16::MAX, len: 2 });
}

#[test]
#[should_panic(expected = "no buffer is that long")]
fn a_length_that_would_wrap_has_no_footprint() {
    Pool::footprint_of(usize::MAX - 8);
}

#[test]
fn pools_of_no_size_and_of_impossible_sizes() {
    let mut empty = Pool::new(0, Commit::OnUse, false).unwrap();
    assert!(empty.alloc(0).is_none() && empty.sparse_page().is_none());
    for bytes in [usize::MAX, PAGE_BYTES << 32] {
        let error = Pool::new(bytes, Commit::OnUse, false).err().unwrap();
        assert_eq!(error.to_string(), format!("a pool cannot have {bytes} bytes"));
    }
}

#[test]
fn a_name_is_copied_only_from_the_start_of_a_frozen_buffer() {
    let (mut pool, mut out) = (small_pool(), [0; MAX_FRAME_BYTES]);
    let mut buf = pool.copy(&[1; 200]).unwrap();
    let address = buf.0.address();
    buf[5..9].copy_from_slice(b"name");
    buf.narrow(Span { at: 3, len: 100 });
    assert_eq!(pool.copy_name(address, &mut out), b"");
    let buf = buf.freeze_labelled(label(2, 4));
    assert_eq!(pool.copy_name(address, &mut out), b"name");

    let all = pool.addresses();
    for other in (all.start - LINE..all.end + LINE).chain([0, usize::MAX]).filter(|&other| other != address) {
        assert_eq!(pool.copy_name(other, &mut out), b"", "{other:#x}");
    }

    pool.release(buf);
    let again = pool.alloc(200).unwrap();
    assert_eq!(again.0.address(), address);
    assert_eq!(pool.copy_name(address, &mut out), b"");
}

#[test]
fn a_name_outside_its_buffer_or_longer_than_a_frame_is_not_copied() {
    let (mut pool, mut out) = (small_pool(), [0; MAX_FRAME_BYTES]);
    for (len, label) in [(10, label(8, 3)), (10, label(u16::MAX, u16::MAX)), (9100, label(0, 9100))] {
        let mut buf = pool.alloc(len.min(MAX_FRAME_BYTES)).unwrap();
        assert!(buf.resize(len));
        let buf = buf.freeze_labelled(label);
        assert_eq!(pool.copy_name(buf.address(), &mut out), b"");
    }
}

#[test]
fn a_buffer_outlives_its_pool() {
    let buf = small_pool().copy(b"kept").unwrap().freeze();
    small_pool().release(buf.clone());
    assert_eq!(&buf[..], b"kept");
}

/// Runs itself again in a process of its own, which is expected to abort.
#[test]
fn leaked_references_abort_before_the_count_wraps() {
    use std::os::unix::process::ExitStatusExt;

    const IS_CHILD: &str = "H2C_TEST_LEAKS_REFERENCES";
    if std::env::var_os(IS_CHILD).is_some() {
        // SAFETY: this only keeps the abort from leaving a core file.
        unsafe { libc::prctl(libc::PR_SET_DUMPABLE, 0usize) };
        let buf = small_pool().alloc(1).unwrap().freeze();
        buf.header().refs.store(buf::MAX_REFS, Relaxed);
        return std::mem::forget(buf.clone());
    }
    let child = std::process::Command::new(std::env::current_exe().unwrap())
        .arg("leaked_references_abort")
        .env(IS_CHILD, "1")
        .output();
    assert_eq!(child.unwrap().status.signal(), Some(libc::SIGABRT));
}
