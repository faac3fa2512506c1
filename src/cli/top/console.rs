//! What `h2c top` draws on a terminal, and its keys.

use std::collections::VecDeque;

use h2c_core::counters::{Counter, Group};
use h2c_tools::report::number;
use h2c_tools::report::table::Table;
use ratatui::Frame;
use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{self, Block, Row, Sparkline, Tabs};

use super::interval::{FACE_TITLES, Interval, Order, Reading, percent};

const HISTORY: usize = 400;
const PANES: [&str; 6] = ["Faces", "Workers", "Threads", "Drives", "Ports", "Drops"];
/// Where requests are answered: a title, a colour, and the counters of requests and of bytes.
const SOURCES: [(&str, Color, Counter, Counter); 3] = [
    ("DRAM", Color::LightBlue, Counter::DramHits, Counter::DramHitBytes),
    ("SSD", Color::Green, Counter::SsdHits, Counter::SsdHitBytes),
    ("MISS", Color::Yellow, Counter::Misses, Counter::MissBytes),
];

pub struct Console {
    readings: [Reading; 2],
    /// Bytes a second from each source, newest first.
    history: VecDeque<[f64; 3]>,
    pane: usize,
    order: Order,
    first_row: usize,
    is_paused: bool,
}

fn bits_per_second(bytes: f64) -> String {
    if bytes < 125e6 { format!("{:.1} Mbps", bytes * 8e-6) } else { format!("{} Gbps", number(bytes * 8e-9)) }
}

impl Console {
    pub fn new(before: Reading, after: Reading) -> Self {
        let (readings, history) = ([before, after], VecDeque::new());
        Self { readings, history, pane: 0, order: Order::BUSIEST_FIRST, first_row: 0, is_paused: false }
    }

    fn interval(&self) -> Interval<'_> {
        Interval::new(&self.readings[0], &self.readings[1])
    }

    pub fn add(&mut self, reading: Reading) {
        if !self.is_paused {
            self.readings[0] = std::mem::replace(&mut self.readings[1], reading);
            self.history.push_front(SOURCES.map(|source| self.interval().rate_of(source.3)));
            self.history.truncate(HISTORY);
        }
    }

    /// False to quit.
    pub fn on_key(&mut self, key: KeyEvent) -> bool {
        match key.code {
            KeyCode::Char('q') | KeyCode::Esc => return false,
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
            KeyCode::Tab | KeyCode::Right => (self.pane, self.first_row) = ((self.pane + 1) % PANES.len(), 0),
            KeyCode::BackTab | KeyCode::Left => {
                (self.pane, self.first_row) = ((self.pane + PANES.len() - 1) % PANES.len(), 0)
            }
            KeyCode::Char('s') => self.order.column = (self.order.column + 1) % FACE_TITLES.len(),
            KeyCode::Char('r') => self.order.is_reversed ^= true,
            KeyCode::Char('p' | ' ') => self.is_paused ^= true,
            KeyCode::Down => self.first_row += 1,
            KeyCode::Up => self.first_row = self.first_row.saturating_sub(1),
            KeyCode::PageDown => self.first_row += 10,
            KeyCode::PageUp => self.first_row = self.first_row.saturating_sub(10),
            _ => {}
        }
        true
    }

    pub fn draw(&mut self, frame: &mut Frame<'_>) {
        let chart_rows = (frame.area().height / 4).min(12);
        let [title, summary, charts, tabs, pane, keys] = frame.area().layout(&Layout::vertical(
            [1, 1, chart_rows, 1]
                .map(Constraint::Length)
                .into_iter()
                .chain([Constraint::Fill(1), Constraint::Length(1)]),
        ));
        frame.render_widget(self.interval().title().bold(), title);
        frame.render_widget(self.summary(), summary);
        self.draw_history(frame, charts);
        frame.render_widget(Tabs::new(PANES).select(self.pane), tabs);
        self.draw_pane(frame, pane);
        let state = if self.is_paused { "PAUSED  ".yellow().bold() } else { "".into() };
        frame.render_widget(
            state + "q quit  Tab next table  s sort faces  r reverse  ↑↓ scroll  p pause".dim(),
            keys,
        );
    }

    fn summary(&self) -> Line<'static> {
        let interval = self.interval();
        let [dram, ssd, miss] = SOURCES.map(|source| interval.rate_of(source.2));
        let bytes = SOURCES.iter().map(|source| interval.rate_of(source.3)).sum();
        let drops = Counter::ALL.iter().filter(|counter| counter.group() == Group::Drops);
        let (drops, all) = (drops.map(|&counter| interval.rate_of(counter)).sum::<f64>(), dram + ssd + miss);
        let rates = format!(
            "{}   {all:.0} requests/s   hits {}   ",
            bits_per_second(bytes),
            percent((dram + ssd) / all)
        );
        Span::raw(rates)
            + format!("{drops:.0} drops/s").fg(if drops > 0.0 { Color::Red } else { Color::Reset })
    }

    /// A chart for each source, all to one scale.
    fn draw_history(&self, frame: &mut Frame<'_>, area: Rect) {
        let (interval, areas) =
            (self.interval(), area.layout::<3>(&Layout::horizontal([Constraint::Fill(1); 3])));
        let shown = || self.history.iter().take(areas[0].width.into());
        let most = shown().flatten().fold(125e3, |most: f64, &rate| most.max(rate));
        let requests: f64 = SOURCES.iter().map(|source| interval.rate_of(source.2)).sum();
        for (at, ((name, colour, served, bytes), area)) in SOURCES.into_iter().zip(areas).enumerate() {
            let title = format!(
                "{name} {} {}",
                percent(interval.rate_of(served) / requests),
                bits_per_second(interval.rate_of(bytes))
            );
            let chart = Sparkline::default().data(shown().map(|rates| rates[at] as u64)).max(most as u64);
            let chart =
                chart.direction(widgets::RenderDirection::RightToLeft).block(Block::bordered().title(title));
            frame.render_widget(chart.fg(colour), area);
        }
    }

    fn table(&self) -> Table {
        let interval = self.interval();
        match self.pane {
            0 => interval.faces(self.order, usize::MAX),
            1 => interval.workers(),
            2 => interval.threads(),
            3 => interval.drives(),
            4 => interval.ports(),
            _ => interval.drops(),
        }
    }

    fn draw_pane(&mut self, frame: &mut Frame<'_>, area: Rect) {
        let table = self.table();
        if !table.has_rows() {
            return frame.render_widget("none".dim(), area);
        }
        let table = table.within(area.width.into());
        let (titles, rows) = table.rows().split_at(1);
        self.first_row = self.first_row.min(rows.len().saturating_sub(area.height.saturating_sub(1).into()));
        let heading = |(column, title): (usize, &String)| match self.pane == 0 && column == self.order.column
        {
            true => title.clone().reversed(),
            false => title.clone().into(),
        };
        let row = |cells: &Vec<String>| {
            let is_bad = cells.iter().any(|cell| matches!(&cell[..], "out" | "DOWN"));
            Row::new(cells.clone()).fg(if is_bad { Color::Red } else { Color::Reset })
        };
        let shown = rows.iter().skip(self.first_row).take(area.height.into()).map(row);
        let widget = widgets::Table::new(shown, table.widths().into_iter().map(|width| width as u16));
        let header = Row::new(titles[0].iter().enumerate().map(heading)).cyan().bold();
        frame.render_widget(widget.header(header).column_spacing(2), area);
    }
}
