//! Notices a thread that has stopped taking its turn.

use std::sync::atomic::Ordering::Acquire;

use super::Router;

#[derive(Default)]
pub struct Watchdog {
    call: u64,
    control_turns: Option<u64>,
}

impl Watchdog {
    /// The roles that have not stirred since the last check. A thread that only serves a drive may wait on it
    /// for ever: that takes the drive out, and is no reason to restart the router.
    pub fn check(&mut self, router: &Router) -> Vec<String> {
        let shared = &router.shared;
        let threads = router
            .status
            .threads
            .iter()
            .zip(&shared.threads)
            .filter(|(_, post)| post.answered.load(Acquire) < self.call);
        let mut late: Vec<String> = threads
            .flat_map(|(thread, _)| thread.roles.clone())
            .filter(|role| !role.starts_with("ssd"))
            .collect();
        let turns = Some(shared.control_turns.get());
        late.extend((std::mem::replace(&mut self.control_turns, turns) == turns).then(|| "control".into()));
        self.call = shared.request_refresh();
        late
    }
}
