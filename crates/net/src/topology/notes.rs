//! What was merged, dropped or assumed on the way to a map. The user is told all of it.

/// One line for each kind of event, however often it happened.
#[derive(Debug, Default)]
pub struct Notes(Vec<Note>);

#[derive(Debug)]
struct Note {
    text: String,
    /// How often it happened, and where first.
    cases: Option<(u64, String)>,
}

impl Notes {
    pub fn say(&mut self, text: impl Into<String>) {
        self.0.push(Note { text: text.into(), cases: None });
    }

    /// Counts a case of `what`. Only the first case's place is kept.
    pub fn count(&mut self, what: &str, place: impl FnOnce() -> String) {
        match self.0.iter_mut().find(|note| note.text == what) {
            Some(Note { cases: Some((count, _)), .. }) => *count += 1,
            _ => self.0.push(Note { text: what.into(), cases: Some((1, place())) }),
        }
    }

    pub fn lines(&self) -> Vec<String> {
        let line = |Note { text, cases }: &Note| match cases {
            None => text.clone(),
            Some((1, place)) => format!("{text}: {place}"),
            Some((count, place)) => format!("{text}: {place} and {} more", count - 1),
        };
        self.0.iter().map(line).collect()
    }

    pub fn print(&self) {
        for line in self.lines() {
            eprintln!("note: {line}");
        }
    }
}
