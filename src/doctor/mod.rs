//! What a machine lacks for a configuration. Everything here only reads.

mod cards;
mod cores;
mod drives;
mod machine;
mod memory;
mod network;
mod service;
#[cfg(test)]
mod tests;

use serde::Serialize;

pub use self::machine::Machine;
pub use self::service::Service;
use crate::config::Config;
use crate::runtime::plan::ThreadPlan;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// It will run, but slower or less reliably than it could.
    Advice,
    /// It will not start.
    Problem,
}

/// Also `h2c doctor --json`, so fields are never renamed.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub subject: &'static str,
    pub verdict: Verdict,
    pub text: String,
    pub remedy: Option<String>,
}

struct Checks<'a> {
    machine: &'a Machine,
    config: &'a Config,
    plan: &'a [ThreadPlan],
    /// Present if these are its settings.
    service: Option<&'a Service>,
    findings: Vec<Finding>,
}

impl Checks<'_> {
    fn ok(&mut self, subject: &'static str, text: impl Into<String>) {
        self.findings.push(Finding { subject, verdict: Verdict::Ok, text: text.into(), remedy: None });
    }

    fn advise(&mut self, subject: &'static str, text: impl Into<String>, remedy: impl Into<String>) {
        self.findings.push(Finding {
            subject,
            verdict: Verdict::Advice,
            text: text.into(),
            remedy: Some(remedy.into()),
        });
    }

    fn problem(&mut self, subject: &'static str, text: impl Into<String>, remedy: impl Into<String>) {
        self.findings.push(Finding {
            subject,
            verdict: Verdict::Problem,
            text: text.into(),
            remedy: Some(remedy.into()),
        });
    }
}

pub fn examine(
    machine: &Machine,
    config: &Config,
    plan: &[ThreadPlan],
    service: Option<&Service>,
) -> Vec<Finding> {
    let mut checks = Checks { machine, config, plan, service, findings: Vec::new() };
    checks.memory();
    checks.open_files();
    checks.cores();
    checks.network();
    checks.drives();
    checks.service();
    checks.findings
}
