//! Runs the hand-over of buffers between threads in every order that the memory model allows. `scripts/test` has
//! the command.
//!
//! The owner acts before it joins the other threads, since a join would order their accesses and hide a race.

use loom::thread::{JoinHandle, spawn};

use super::*;

const LABEL: Label = Label { name: Span { at: 1, len: 2 }, fresh_until: Time(7) };

fn pool_with_buffer() -> (Pool, Buf) {
    let mut pool = Pool::new(PAGE_BYTES, Commit::OnUse, false).unwrap();
    let buf = pool.copy_labelled(b"data", LABEL).unwrap();
    (pool, buf)
}

fn read(buf: &Buf) {
    assert_eq!((&buf[..], buf.name(), buf.label().fresh_until), (&b"data"[..], &b"at"[..], Time(7)));
}

fn read_and_drop(buf: Buf) -> JoinHandle<()> {
    spawn(move || read(&buf))
}

/// Overwrites whatever has come back, and then checks that every buffer comes back exactly once.
fn reuse_and_join(mut pool: Pool, threads: impl IntoIterator<Item = JoinHandle<()>>) {
    pool.reclaim();
    let other = pool.copy(b"else").unwrap().freeze();
    for thread in threads {
        thread.join().unwrap();
    }
    assert_eq!(&other[..], b"else");
    pool.release(other);
    pool.reclaim();
    assert_eq!((pool.live(), pool.unused_bytes()), (0, PAGE_BYTES));
}

#[test]
fn the_owner_releases_while_another_thread_drops() {
    loom::model(|| {
        let (mut pool, buf) = pool_with_buffer();
        let thread = read_and_drop(buf.clone());
        read(&buf);
        pool.release(buf);
        reuse_and_join(pool, [thread]);
    });
}

#[test]
fn two_threads_drop_one_buffer() {
    loom::model(|| {
        let (pool, buf) = pool_with_buffer();
        reuse_and_join(pool, [read_and_drop(buf.clone()), read_and_drop(buf)]);
    });
}

#[test]
fn two_threads_return_buffers_while_the_owner_reclaims() {
    loom::model(|| {
        let (mut pool, first) = pool_with_buffer();
        let second = pool.copy_labelled(b"data", LABEL).unwrap();
        reuse_and_join(pool, [read_and_drop(first), read_and_drop(second)]);
    });
}

#[test]
fn the_owner_clones_while_another_thread_drops() {
    loom::model(|| {
        let (mut pool, buf) = pool_with_buffer();
        let first = read_and_drop(buf.clone());
        let second = read_and_drop(buf.clone());
        pool.release(buf);
        reuse_and_join(pool, [first, second]);
    });
}

#[test]
fn two_threads_clone_at_once() {
    fn clone_and_read(buf: Buf) -> Buf {
        let clone = buf.clone();
        drop(buf);
        read(&clone);
        clone
    }
    loom::model(|| {
        let (mut pool, buf) = pool_with_buffer();
        let theirs = buf.clone();
        let thread = spawn(move || drop(clone_and_read(theirs)));
        pool.release(clone_and_read(buf));
        reuse_and_join(pool, [thread]);
    });
}

#[test]
fn the_owner_copies_a_name_while_another_thread_writes_the_buffer() {
    loom::model(|| {
        let mut pool = Pool::new(PAGE_BYTES, Commit::OnUse, false).unwrap();
        let mut buf = pool.copy(b"??").unwrap();
        let address = buf.0.address();
        let thread = spawn(move || {
            assert!(buf.resize(5));
            buf.copy_from_slice(b"-data");
            buf.narrow(Span { at: 1, len: 4 });
            read(&buf.freeze_labelled(LABEL));
        });
        let mut out = Box::new([0; MAX_FRAME_BYTES]);
        assert!(matches!(pool.copy_name(address, &mut out), b"" | b"at"));
        reuse_and_join(pool, [thread]);
    });
}

#[test]
fn the_pool_is_dropped_while_another_thread_holds_a_buffer() {
    loom::model(|| {
        let (pool, buf) = pool_with_buffer();
        let thread = read_and_drop(buf);
        drop(pool);
        thread.join().unwrap();
    });
}
