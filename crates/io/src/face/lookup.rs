//! Lookups that are made again and again. One can wait for long, so they take turns on a few threads.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

const MAX_THREADS: usize = 4;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

trait Job: Send + Sync {
    fn run(&self);
}

struct Question<T> {
    ask: Box<dyn Fn() -> T + Send + Sync>,
    answer: Mutex<Option<T>>,
}

impl<T: Send> Job for Question<T> {
    fn run(&self) {
        let answer = (self.ask)();
        *lock(&self.answer) = Some(answer);
    }
}

struct Queue {
    /// At most one for each [`Repeated`].
    jobs: VecDeque<Weak<dyn Job>>,
    threads: usize,
}

/// The threads exist only while there is work.
pub struct Threads {
    name: &'static str,
    queue: Mutex<Queue>,
}

impl Threads {
    pub const fn named(name: &'static str) -> Self {
        Self { name, queue: Mutex::new(Queue { jobs: VecDeque::new(), threads: 0 }) }
    }

    fn add(&'static self, job: Weak<dyn Job>) -> std::io::Result<()> {
        let mut queue = lock(&self.queue);
        if queue.threads < MAX_THREADS {
            match std::thread::Builder::new().name(self.name.into()).spawn(|| self.work()) {
                Ok(_) => queue.threads += 1,
                Err(error) if queue.threads == 0 => return Err(error),
                Err(_) => {}
            }
        }
        if queue.jobs.len() == queue.jobs.capacity() {
            queue.jobs.retain(|job| job.strong_count() > 0);
        }
        queue.jobs.push_back(job);
        Ok(())
    }

    fn work(&self) {
        loop {
            let mut queue = lock(&self.queue);
            let Some(job) = queue.jobs.pop_front() else {
                queue.threads -= 1;
                return;
            };
            drop(queue);
            if let Some(job) = job.upgrade() {
                job.run();
            }
        }
    }
}

/// One lookup. Dropping it gives up its turn.
pub struct Repeated<T> {
    threads: &'static Threads,
    question: Arc<Question<T>>,
    /// Absent while the threads have it.
    due: Option<Instant>,
    pause: Duration,
    longest_pause: Duration,
}

impl<T: Send + 'static> Repeated<T> {
    /// Asks at once. After each answer comes a pause, which doubles from the first of `pauses` to the second.
    pub fn start(
        threads: &'static Threads,
        (pause, longest_pause): (Duration, Duration),
        ask: impl Fn() -> T + Send + Sync + 'static,
    ) -> Self {
        let question = Arc::new(Question { ask: Box::new(ask), answer: Mutex::new(None) });
        let mut lookup = Self { threads, question, due: None, pause, longest_pause };
        lookup.ask();
        lookup
    }

    fn ask(&mut self) {
        self.due = None;
        if let Err(error) = self.threads.add(Arc::<Question<T>>::downgrade(&self.question)) {
            tracing::error!("cannot start a thread to look names up, and will try again: {error}");
            self.due = Some(Instant::now() + self.longest_pause);
        }
    }

    /// A new answer, if there is one. Call it often, since it also starts the next lookup. Never waits.
    pub fn poll(&mut self) -> Option<T> {
        if self.due.is_some_and(|due| due <= Instant::now()) {
            self.ask();
        }
        let answer = lock(&self.question.answer).take()?;
        self.due = Some(Instant::now() + self.pause);
        self.pause = (2 * self.pause).min(self.longest_pause);
        Some(answer)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::RwLock;
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    #[test]
    fn slow_lookups_share_a_few_threads_and_dropped_ones_are_not_made() {
        static THREADS: Threads = Threads::named("test-lookup");
        static NAME_SERVICE: RwLock<()> = RwLock::new(());
        static ASKED: AtomicUsize = AtomicUsize::new(0);
        let start = |number: usize| {
            Repeated::start(&THREADS, (Duration::from_secs(3600), Duration::from_secs(3600)), move || {
                ASKED.fetch_add(1, SeqCst);
                drop(NAME_SERVICE.read());
                number
            })
        };
        let stalled = NAME_SERVICE.write();
        let mut lookups: Vec<_> = (0..100).map(start).collect();
        for number in 100..10_000 {
            drop(start(number));
        }
        assert_eq!(lock(&THREADS.queue).threads, MAX_THREADS);
        assert!(lock(&THREADS.queue).jobs.len() < 1000);
        drop(stalled);
        while lock(&THREADS.queue).threads > 0 {
            std::thread::sleep(Duration::from_millis(1));
        }
        assert!(lookups.iter_mut().map(Repeated::poll).eq((0..100).map(Some)));
        assert_eq!(ASKED.load(SeqCst), 100);
    }
}
