//! `h2c doctor`.

use anyhow::{Result, ensure};
use h2c_tools::report::table::Table;

use super::settings::Examined;
use super::{print, print_json};
use crate::doctor;
use crate::doctor::{Machine, Service, Verdict};
use crate::runtime::plan;

pub fn run(args: &Examined) -> Result<()> {
    let ((mut config, file), machine) = (args.load()?, Machine::this());
    let service = file.as_ref().and_then(|file| Service::running(&machine, file));
    if let Some(service) = &service {
        service.resolve(&mut config);
    }
    let findings = doctor::examine(&machine, &config, &plan::expected(&config)?, service.as_ref());
    if args.json {
        print_json(&findings)?;
    } else {
        let mut table = Table::new(&[]);
        for finding in &findings {
            table.row(&[
                &["ok", "advice", "PROBLEM"][finding.verdict as usize],
                &finding.subject,
                &finding.text,
            ]);
            if let Some(remedy) = &finding.remedy {
                table.row(&[&"", &"", &format_args!("-> {remedy}")]);
            }
        }
        print(format_args!(
            "For {}:\n\n{table}",
            file.map_or("the default settings and any flags".into(), |file| format!("{file:?}"))
        ))?;
    }
    let problems = findings.iter().filter(|finding| finding.verdict == Verdict::Problem).count();
    ensure!(problems == 0, "{problems} problem(s) would stop the router from starting");
    Ok(())
}
