use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use h2c_core::store::job::Block;
use h2c_mem::region::Commit;
use nix::poll::{PollFd, PollFlags, poll};

use super::*;
use crate::ssd::device::Access;

const PAGE: usize = 4096;
const DEPTH: usize = 80;

/// A sparse file, on a disk so that O_DIRECT works.
fn device(pages: usize) -> (tempfile::TempDir, Device) {
    let directory = tempfile::tempdir_in("/var/tmp").unwrap();
    let device = Device::open(&directory.path().join("ssd"), Access::Write).unwrap();
    device.file.set_len((pages * PAGE) as u64).unwrap();
    (directory, device)
}

fn registered(device: &Device, blocks: usize) -> Queue {
    let mut queue = Queue::uring(device, DEPTH).unwrap();
    queue.register_file().unwrap();
    queue.register_buffers(blocks, PAGE).unwrap();
    queue
}

fn every_queue(device: &Device) -> [Queue; 4] {
    let (blocking, plain) = (Queue::blocking(device, DEPTH).unwrap(), Queue::uring(device, DEPTH).unwrap());
    [blocking, plain, registered(device, DEPTH), registered(device, 1)]
}

/// Its block is a page longer than it needs.
fn job(kind: Kind, first_page: usize, pages: usize, fill: u8) -> Box<Job> {
    let mut block = Block::new((pages + 1) * PAGE, Commit::OnUse, false).unwrap();
    block.fill(fill);
    let mut job = Job::new(1, Some(block));
    (job.kind, job.offset, job.len) = (kind, (first_page * PAGE) as u64, (pages * PAGE) as u32);
    job
}

/// The first byte of each page of the block, all of whose other bytes must be the same.
fn pages(job: &Job) -> Vec<u8> {
    let pages = job.block.as_ref().unwrap().chunks(PAGE);
    pages.inspect(|page| assert!(page.iter().all(|&byte| byte == page[0]))).map(|page| page[0]).collect()
}

/// Runs the jobs, `joined` to an operation, and waits as a thread that sleeps would.
fn finish(queue: &mut Queue, jobs: Vec<Box<Job>>, joined: usize) -> Vec<Box<Job>> {
    let (count, mut jobs, mut done) = (jobs.len(), jobs.into_iter().peekable(), Vec::new());
    while jobs.peek().is_some() {
        queue.start(jobs.by_ref().take(joined).collect());
    }
    let deadline = Instant::now() + Duration::from_secs(60);
    while done.len() < count {
        queue.submit();
        if !queue.is_polled() {
            let woken = poll(&mut [PollFd::new(queue.fd(), PollFlags::POLLIN)], 60_000u16);
            assert_ne!(woken, Ok(0), "no completion woke us");
        }
        done.extend(std::iter::from_fn(|| queue.collect()).flatten());
        assert!(Instant::now() < deadline);
    }
    done.sort_by_key(|job| job.offset);
    done
}

#[test]
fn every_queue_moves_the_right_bytes_each_time_that_a_block_is_used() {
    let (_directory, device) = device(2 * DEPTH);
    for (mut queue, salt) in every_queue(&device).into_iter().zip(1..) {
        let mut jobs: Vec<_> = (0..DEPTH).map(|index| job(Kind::Write, 2 * index, 2, 0)).collect();
        for (round, (written, read)) in [(1, 1), (1, MAX_RUN), (3, 1)].into_iter().enumerate() {
            let byte = |index: usize| (index + 16 * salt + 5 * round) as u8;
            for (index, job) in jobs.iter_mut().enumerate() {
                job.kind = Kind::Write;
                job.block.as_mut().unwrap().fill(byte(index));
            }
            jobs = finish(&mut queue, jobs, written);
            for job in &mut jobs {
                assert_eq!(job.outcome, Outcome::Done);
                job.kind = Kind::Read;
                job.block.as_mut().unwrap().fill(255);
            }
            jobs = finish(&mut queue, jobs, read);
            for (index, job) in jobs.iter().enumerate() {
                assert_eq!((job.outcome, pages(job)), (Outcome::Done, vec![byte(index), byte(index), 255]));
            }
        }
        let pinned = [(0, None), (0, None), (DEPTH * 3 * PAGE, None), (3 * PAGE, Some(Errno::ENOBUFS))];
        assert_eq!(queue.pinned(), pinned[salt - 1]);
    }
}

#[test]
fn a_short_read_goes_on_from_where_it_ended_and_fails_only_the_jobs_that_it_cannot_fill() {
    let (_directory, device) = device(0);
    let append = |page: usize| {
        let block = job(Kind::Write, page, 1, page as u8 + 1).block.unwrap();
        device.file.write_all_at(&block[..PAGE], (page * PAGE) as u64).unwrap();
    };
    for mut queue in every_queue(&device) {
        device.file.set_len(0).unwrap();
        (0..3).for_each(append);
        let cut = finish(&mut queue, vec![job(Kind::Read, 0, 2, 9), job(Kind::Read, 2, 2, 9)], 2);
        assert_eq!([cut[0].outcome, cut[1].outcome], [Outcome::Done, Outcome::Failed(libc::EIO)]);
        assert_eq!(pages(&cut[0]), [1, 2, 9]);
    }
    // The file grows between the first attempt and the second.
    for mut queue in every_queue(&device) {
        device.file.set_len(3 * PAGE as u64).unwrap();
        queue.start([job(Kind::Read, 2, 2, 9)].into_iter().collect());
        queue.submit();
        while poll(&mut [PollFd::new(queue.fd(), PollFlags::POLLIN)], 60_000u16).is_err() {}
        append(3);
        let whole = loop {
            queue.submit();
            if let Some(run) = queue.collect() {
                break run;
            }
        };
        assert_eq!((whole[0].outcome, whole[0].resubmissions), (Outcome::Done, 1));
        assert_eq!(pages(&whole[0]), [3, 4, 9]);
    }
}

/// Holes are read without the drive, so this works on one that has no poll queues.
#[test]
fn a_polled_ring_finds_its_completions() {
    let (_directory, device) = device(DEPTH);
    let ring = IoUring::builder().setup_iopoll().build(128).unwrap();
    let mut queue = Queue::on_ring(ring, &device, DEPTH);
    queue.register_buffers(DEPTH, PAGE).unwrap();
    assert!(queue.is_polled());
    for job in finish(&mut queue, (0..DEPTH).map(|page| job(Kind::Read, page, 1, 9)).collect(), 1) {
        assert_eq!((job.outcome, pages(&job)), (Outcome::Done, vec![0, 9]));
    }
}

#[test]
fn a_queue_that_is_dropped_leaves_the_drive_free_at_once() {
    let (directory, device) = device(1);
    for mut queue in every_queue(&device) {
        finish(&mut queue, vec![job(Kind::Read, 0, 1, 0)], 1);
    }
    drop(device);
    std::fs::File::open(directory.path().join("ssd")).unwrap().try_lock().unwrap();
}
