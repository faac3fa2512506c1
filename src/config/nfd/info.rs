//! Boost's INFO format, in which `nfd.conf` is written: a key, perhaps a value, and perhaps more of them in braces.

use anyhow::{Context, Result, bail, ensure};

const MAX_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    pub key: String,
    pub value: String,
    pub children: Vec<Node>,
    pub line: usize,
}

enum Token {
    Open,
    Close,
    Text(String),
    /// A backslash that ends a line: the value goes on in the next.
    More,
}

fn unescape(text: &str) -> Result<String> {
    let (mut letters, mut out) = (text.chars(), String::new());
    while let Some(letter) = letters.next() {
        out.push(if letter != '\\' {
            letter
        } else {
            match letters.next() {
                Some(same @ ('\\' | '"' | '\'')) => same,
                code => match code.and_then(|code| "0abfnrtv".find(code)) {
                    Some(at) => b"\0\x07\x08\x0c\n\r\t\x0b"[at].into(),
                    None => bail!("{text:?} has a backslash that escapes nothing; write it twice"),
                },
            }
        });
    }
    Ok(out)
}

fn tokens(line: &str) -> Result<Vec<Token>> {
    let (mut rest, mut found) = (line.trim_start(), Vec::new());
    ensure!(
        !rest.starts_with('#'),
        "a comment starts with a semicolon, and #include is not read; put its text here"
    );
    while !rest.is_empty() && !rest.starts_with(';') {
        let (token, len) = match rest.as_bytes()[0] {
            b'{' => (Token::Open, 1),
            b'}' => (Token::Close, 1),
            b'\\' if rest[1..].split(';').next().is_some_and(|tail| tail.trim().is_empty()) => {
                (Token::More, 1)
            }
            b'"' => {
                let mut is_escaped = true;
                let is_end = |&(_, letter): &(usize, char)| {
                    let was_escaped = std::mem::replace(&mut is_escaped, false);
                    is_escaped = !was_escaped && letter == '\\';
                    !was_escaped && letter == '"'
                };
                let (end, _) = rest.char_indices().find(is_end).context("a quote is not closed")?;
                (Token::Text(unescape(&rest[1..end])?), end + 1)
            }
            _ => {
                let len =
                    rest.find(|letter: char| letter.is_whitespace() || letter == ';').unwrap_or(rest.len());
                (Token::Text(unescape(&rest[..len])?), len)
            }
        };
        found.push(token);
        rest = rest[len..].trim_start();
    }
    Ok(found)
}

/// The sections that are open, outermost first.
struct Tree(Vec<Node>);

impl Tree {
    fn entries(&mut self) -> &mut Vec<Node> {
        &mut self.0.last_mut().expect("the root stays").children
    }

    /// `is_value_next` carries over from a line that ends in a backslash.
    fn add_line(&mut self, text: &str, line: usize, mut is_value_next: bool) -> Result<bool> {
        let mut goes_on = false;
        for token in tokens(text)? {
            match token {
                Token::Text(text) if is_value_next => {
                    self.entries().last_mut().context("a value has no key")?.value += &text;
                    is_value_next = false;
                }
                Token::Text(key) => {
                    self.entries().push(Node { key, line, ..Node::default() });
                    is_value_next = true;
                }
                Token::More => goes_on = true,
                Token::Open => {
                    ensure!(self.0.len() <= MAX_DEPTH, "sections are more than {MAX_DEPTH} deep");
                    let section = self.entries().pop().context("a { has no name before it")?;
                    self.0.push(section);
                    is_value_next = false;
                }
                Token::Close => {
                    ensure!(self.0.len() > 1, "a }} closes nothing");
                    let section = self.0.pop();
                    self.entries().extend(section);
                    is_value_next = false;
                }
            }
        }
        Ok(goes_on)
    }
}

/// The entries are the children of what it returns.
pub fn parse(text: &str) -> Result<Node> {
    ensure!(text.len() <= MAX_BYTES, "it is over {MAX_BYTES} bytes");
    // Otherwise a comment on the first line would hide all the rest.
    ensure!(
        !text.lines().any(|line| line.trim_end().contains('\r')),
        "its lines end with a carriage return alone"
    );
    let (mut tree, mut goes_on) = (Tree(vec![Node::default()]), false);
    for (line, text) in (1..).zip(text.lines()) {
        goes_on = tree.add_line(text, line, goes_on).with_context(|| format!("line {line}"))?;
    }
    let last = tree.0.pop().unwrap_or_default();
    ensure!(tree.0.is_empty(), "line {}: the section {:?} is not closed", last.line, last.key);
    Ok(last)
}

impl Node {
    /// The last child with that key.
    pub fn get(&self, key: &str) -> Option<&Self> {
        self.children.iter().rfind(|child| child.key == key)
    }

    /// Keeps the first child of each key, and returns the others.
    pub fn remove_repeats(&mut self) -> Vec<Self> {
        let mut seen = std::collections::HashSet::new();
        self.children.extract_if(.., |child| !seen.insert(child.key.clone())).collect()
    }

    /// Where it is, for a message.
    pub fn place(&self) -> String {
        format!("line {}, {}", self.line, self.key.escape_debug())
    }

    pub fn parsed<T: std::str::FromStr<Err: std::fmt::Display>>(&self) -> Result<T> {
        self.value
            .parse()
            .map_err(|error| anyhow::anyhow!("{}: cannot read {:?}: {error:#}", self.place(), self.value))
    }

    pub fn is_yes(&self) -> Result<bool> {
        ensure!(
            ["yes", "no"].contains(&&*self.value),
            "{}: expected yes or no, not {:?}",
            self.place(),
            self.value
        );
        Ok(self.value == "yes")
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        self.get(key).map_or(Ok(default), Self::is_yes)
    }

    pub fn number<T: std::str::FromStr<Err: std::fmt::Display>>(&self, key: &str, default: T) -> Result<T> {
        self.get(key).map_or(Ok(default), Self::parsed)
    }
}
