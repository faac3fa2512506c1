//! `h2c strategy`.

use anyhow::{Result, bail, ensure};
use h2c_tools::report::table::Table;
use h2c_tools::traffic::commands::accepted;
use h2c_wire::mgmt::Parameters;
use h2c_wire::uri::{self, Uri};

use super::Manage;
use crate::config::Prefix;
use crate::mgmt::client::Client;
use crate::mgmt::records::{self, StrategyChoice};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manage: Manage,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the prefixes that have a strategy. This is the default.
    List,
    /// Choose a prefix's strategy. It lasts until the router stops; put lasting ones in the config file.
    Set {
        /// Such as /video or ccnx:/video.
        prefix: Prefix,
        /// best-route, multicast, random, access, asf, self-learning or hash-routing, with any parameters, as in
        /// asf/max-timeouts~5. NFD's whole names work too.
        strategy: String,
    },
    /// Have a prefix use the strategy of a shorter one again.
    #[command(visible_alias = "remove")]
    Unset { prefix: Prefix },
}

fn list(client: &mut Client) -> Result<Vec<StrategyChoice>> {
    let (ndn, ccnx) =
        (client.dataset("strategy-choice/list")?, client.dataset_if_known("h2c/ccnx-strategies")?);
    Ok(records::strategy_choices(&[ndn, ccnx.unwrap_or_default()].concat()))
}

pub fn run(Args { manage, command }: Args) -> Result<()> {
    let client = &mut manage.client()?;
    match command.unwrap_or(Command::List) {
        Command::List => {
            let choices = list(client)?;
            manage.print(&choices, table(&choices))
        }
        Command::Set { prefix, strategy } => {
            let known = crate::known::strategies();
            let name =
                if strategy.starts_with('/') { uri::parse(&strategy)? } else { known.name_of(&strategy) };
            let response = client
                .try_command("strategy-choice/set", &Parameters::named(&prefix.0).with_strategy(&name))?;
            if response.code == 404 {
                bail!(
                    "the router has no strategy {strategy:?}; H2C's are {}",
                    known.labels().collect::<Vec<_>>().join(", ")
                );
            }
            let choice = StrategyChoice::new(&prefix.0, accepted(response)?.strategy());
            manage.print(&choice, table(std::slice::from_ref(&choice)))
        }
        Command::Unset { prefix } => {
            let (mut choices, uri) = (list(client)?, Uri(&prefix.0).to_string());
            choices.retain(|choice| choice.prefix == uri);
            ensure!(
                !choices.is_empty(),
                "{uri} has no strategy of its own; `h2c strategy list` shows those that do"
            );
            client.command("strategy-choice/unset", &Parameters::named(&prefix.0))?;
            manage.print(&choices[0], format_args!("{uri} no longer has a strategy of its own"))
        }
    }
}

fn table(choices: &[StrategyChoice]) -> Table {
    let mut table = Table::new(&["PREFIX", "STRATEGY"]);
    for choice in choices {
        table.row(&[&choice.prefix, &choice.strategy]);
    }
    table.within(super::columns())
}
