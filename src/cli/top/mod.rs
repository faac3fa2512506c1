//! `h2c top`.

mod console;
mod interval;

use std::io::IsTerminal;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use h2c_io::units::Period;
use nix::poll::{PollFd, PollFlags, ppoll};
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
        // Dropping it would print, and so panic, if the terminal has gone.
        let mut terminal = std::mem::ManuallyDrop::new(ratatui::try_init()?);
        let result = interact(&mut terminal, console, &mut client, args.interval.0, &interrupt);
        let _ = (ratatui::try_restore(), terminal.show_cursor());
        return result;
    }
    for _ in (0..args.count.unwrap_or(u64::MAX)).take_while(|_| interrupt.sleep(args.interval.0)) {
        let after = Reading::take(&mut client)?;
        print(format_args!("{}\n", Interval::new(&before, &after).text()))?;
        before = after;
    }
    Ok(())
}

/// The library's own wait would spin for ever on a terminal that has gone.
fn has_event(patience: Duration) -> Result<bool> {
    let stdin = std::io::stdin();
    for wait in [Duration::ZERO, patience] {
        let mut watched = [PollFd::new(stdin.as_fd(), PollFlags::POLLIN)];
        let _ = ppoll(&mut watched, Some(wait.into()), None);
        ensure!(
            watched[0].revents().is_none_or(|events| PollFlags::POLLIN.contains(events)),
            "the terminal has closed"
        );
        if event::poll(Duration::ZERO)? {
            return Ok(true);
        }
    }
    Ok(false)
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
        if has_event(interval.saturating_sub(read_at.elapsed()).min(KEY_PATIENCE))? {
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
