//! `h2c top`.

mod console;
mod interval;

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use h2c_io::units::Period;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event};

use self::console::Console;
use self::interval::{Interval, Reading};
use super::{Connect, Interrupt, print};
use crate::mgmt::client::Client;

/// How often a wait for keys looks for a signal.
const KEY_PATIENCE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub struct Args {
    /// The time between updates.
    #[arg(long, value_name = "TIME", default_value = "1s")]
    interval: Period,
    /// Print this many updates as plain text, and stop [default: run until q or Ctrl-C]
    #[arg(long, short = 'n', value_name = "N")]
    count: Option<u64>,
    #[command(flatten)]
    connect: Connect,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(args.interval.0 >= Duration::from_millis(100), "--interval must be at least 100ms");
    let (mut client, interrupt) =
        (Client::new(args.connect.endpoint()?.connect_stream()?)?, Interrupt::catch()?);
    let mut before = Reading::take(&mut client)?;
    if args.count.is_none() && std::io::stdout().is_terminal() && std::io::stdin().is_terminal() {
        let console = Console::new(before, Reading::take(&mut client)?);
        let result = interact(&mut ratatui::try_init()?, console, &mut client, args.interval.0, &interrupt);
        ratatui::restore();
        return result;
    }
    for _ in (0..args.count.unwrap_or(u64::MAX)).take_while(|_| interrupt.sleep(args.interval.0)) {
        let after = Reading::take(&mut client)?;
        print(format_args!("{}\n", Interval::new(&before, &after).text()))?;
        before = after;
    }
    Ok(())
}

fn interact(
    terminal: &mut DefaultTerminal,
    mut console: Console,
    client: &mut Client,
    interval: Duration,
    interrupt: &Interrupt,
) -> Result<()> {
    let (mut read_at, mut has_changed) = (Instant::now(), true);
    while !interrupt.has_come() {
        if std::mem::take(&mut has_changed) {
            terminal.draw(|frame| console.draw(frame))?;
        }
        if event::poll(interval.saturating_sub(read_at.elapsed()).min(KEY_PATIENCE))? {
            has_changed = true;
            if matches!(event::read()?, Event::Key(key) if !console.on_key(key)) {
                break;
            }
        }
        if read_at.elapsed() >= interval {
            (read_at, has_changed) = (Instant::now(), true);
            console.add(Reading::take(client)?);
        }
    }
    Ok(())
}
