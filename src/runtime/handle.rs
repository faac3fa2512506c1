//! How the process's other threads reach the control thread.

use std::sync::Arc;
use std::sync::mpsc::{Sender, SyncSender, channel};
use std::time::Duration;

use anyhow::{Context, Result};

use super::shared::Shared;
use crate::config::Config;
use crate::mgmt::overview::Overview;
use crate::mgmt::status::Status;

const STATUS_PATIENCE: Duration = Duration::from_secs(5);

pub enum HandleRequest {
    Status(Sender<Status>),
    Overview(Sender<Overview>),
    /// New settings, or why they could not be read.
    Reload(Result<Box<Config>>, Sender<Result<()>>),
}

#[derive(Clone)]
pub struct Handle {
    pub(super) handle_requests: SyncSender<HandleRequest>,
    pub(super) shared: Arc<Shared>,
}

impl Handle {
    fn ask<T>(&self, request: impl FnOnce(Sender<T>) -> HandleRequest, patience: Duration) -> Option<T> {
        let (reply, answer) = channel();
        self.handle_requests.try_send(request(reply)).ok()?;
        self.shared.reports.bell.wake();
        answer.recv_timeout(patience).ok()
    }

    /// `None` if the router is stuck or stopping.
    pub fn status(&self) -> Option<Status> {
        self.ask(HandleRequest::Status, STATUS_PATIENCE)
    }

    /// `None` as for [`Self::status`].
    pub fn overview(&self) -> Option<Overview> {
        self.ask(HandleRequest::Overview, STATUS_PATIENCE)
    }

    /// Applies the faces, routes, strategies and members of `config`: all of them, or none.
    pub fn reload(&self, config: Result<Config>) -> Result<()> {
        self.ask(|reply| HandleRequest::Reload(config.map(Box::new), reply), Duration::MAX)
            .context("the router is not answering")?
    }
}
