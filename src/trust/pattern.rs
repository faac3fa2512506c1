//! ndn-cxx's regular expressions over names, such as `^(<>*)<KEY><>{1,3}$`. Each `<...>` matches one component.

use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use h2c_wire::tlv::Reader;
use h2c_wire::uri::{self, Uri};
use regex_lite::{Regex, RegexBuilder};

const MAX_BYTES: usize = 1024;
const MAX_NESTING: usize = 8;
/// Peers choose the names, so a match that takes more is refused.
const MAX_STEPS: usize = 20_000;
const MAX_DEPTH: usize = 600;
const MAX_NAME_BYTES: usize = 2048;

#[derive(Clone, Debug)]
struct Component {
    /// Absent for `<>`, which takes any.
    regex: Option<Regex>,
    /// The number of its own first group.
    first_group: usize,
}

#[derive(Clone, Debug)]
enum Atom {
    OneOf { is_negated: bool, components: Vec<Component> },
    Group(usize, Vec<Item>),
}

#[derive(Clone, Debug)]
struct Item {
    atom: Atom,
    least: usize,
    most: usize,
}

#[derive(Clone, Debug)]
pub struct Pattern {
    items: Vec<Item>,
    groups: usize,
    is_at_start: bool,
    is_at_end: bool,
}

struct Parser<'a> {
    rest: &'a str,
    groups: usize,
}

impl Parser<'_> {
    fn take(&mut self, token: char) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, end: char) -> Result<&str> {
        let (inside, rest) = self.rest.split_once(end).with_context(|| format!("a {end} is missing"))?;
        self.rest = rest;
        Ok(inside)
    }

    fn items(&mut self, nesting: usize) -> Result<Vec<Item>> {
        ensure!(nesting <= MAX_NESTING, "its groups are more than {MAX_NESTING} deep");
        let mut items = Vec::new();
        while !self.rest.is_empty() && !self.rest.starts_with(')') {
            let atom = self.atom(nesting)?;
            let (least, most) = self.repeats()?;
            items.push(Item { atom, least, most });
        }
        Ok(items)
    }

    fn atom(&mut self, nesting: usize) -> Result<Atom> {
        if self.take('(') {
            self.groups += 1;
            let group = Atom::Group(self.groups - 1, self.items(nesting + 1)?);
            ensure!(self.take(')'), "a ) is missing");
            return Ok(group);
        }
        if !self.take('[') {
            return Ok(Atom::OneOf { is_negated: false, components: vec![self.component()?] });
        }
        let (is_negated, mut components) = (self.take('^'), Vec::new());
        while !self.take(']') {
            components.push(self.component()?);
        }
        Ok(Atom::OneOf { is_negated, components })
    }

    fn component(&mut self) -> Result<Component> {
        ensure!(self.take('<'), "expected a component such as <ndn> or <> at {:?}", self.rest);
        let first_group = self.groups;
        let regex = match self.until('>')? {
            "" => None,
            text => Some(RegexBuilder::new(&format!("^(?:{text})$")).size_limit(1 << 16).build()?),
        };
        self.groups += regex.as_ref().map_or(0, |regex| regex.captures_len() - 1);
        Ok(Component { regex, first_group })
    }

    fn repeats(&mut self) -> Result<(usize, usize)> {
        for (token, range) in [('*', (0, usize::MAX)), ('+', (1, usize::MAX)), ('?', (0, 1))] {
            if self.take(token) {
                return Ok(range);
            }
        }
        if !self.take('{') {
            return Ok((1, 1));
        }
        let text = self.until('}')?;
        let (least, most) = text.split_once(',').unwrap_or((text, text));
        let number =
            |digits: &str, default| if digits.is_empty() { Some(default) } else { digits.parse().ok() };
        let range = number(least, 0)
            .zip(number(most, usize::MAX))
            .filter(|range| range.0 <= range.1 && !text.is_empty());
        range.with_context(|| format!("{{{text}}} is not a count such as {{2}} or {{1,3}}"))
    }
}

impl FromStr for Pattern {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        ensure!((1..=MAX_BYTES).contains(&text.len()), "a pattern must have from 1 to {MAX_BYTES} bytes");
        let mut parser = Parser { rest: text.strip_suffix('$').unwrap_or(text), groups: 0 };
        let is_at_start = parser.take('^');
        let items = parser.items(0).with_context(|| format!("in the pattern {text:?}"))?;
        ensure!(parser.rest.is_empty(), "in the pattern {text:?}: a ( is missing");
        Ok(Self { items, groups: parser.groups, is_at_start, is_at_end: text.ends_with('$') })
    }
}

/// Goes on with the rest of a pattern, from a component.
type Then<'t, 'a> = &'t mut dyn FnMut(&mut Matcher<'a>, usize) -> Result<bool>;

struct Matcher<'a> {
    name: &'a [u8],
    /// Where each component starts, and then the name's end.
    starts: Vec<usize>,
    texts: Vec<String>,
    groups: Vec<Vec<u8>>,
    steps: usize,
    depth: usize,
}

impl<'a> Matcher<'a> {
    fn items(&mut self, items: &[Item], at: usize, then: Then<'_, 'a>) -> Result<bool> {
        let Some((item, rest)) = items.split_first() else { return then(self, at) };
        self.repeat(item, 0, at, &mut |matcher, at| matcher.items(rest, at, then))
    }

    /// As often as it can, and then less often. A round that takes no component is the last.
    fn repeat(&mut self, item: &Item, count: usize, at: usize, then: Then<'_, 'a>) -> Result<bool> {
        (self.steps, self.depth) = (self.steps + 1, self.depth + 1);
        ensure!(self.steps <= MAX_STEPS && self.depth <= MAX_DEPTH, "the name takes too long to match");
        let mut again = |matcher: &mut Self, next| match next == at {
            true => then(matcher, at),
            false => matcher.repeat(item, count + 1, next, then),
        };
        let is_found = (count < item.most && self.atom(&item.atom, at, &mut again)?)
            || (count >= item.least && then(self, at)?);
        self.depth -= 1;
        Ok(is_found)
    }

    fn atom(&mut self, atom: &Atom, at: usize, then: Then<'_, 'a>) -> Result<bool> {
        match atom {
            Atom::OneOf { .. } if at == self.texts.len() => Ok(false),
            Atom::OneOf { is_negated, components } => {
                let is_among = components.iter().any(|component| self.component(component, at));
                Ok(is_among != *is_negated && then(self, at + 1)?)
            }
            Atom::Group(group, items) => self.items(items, at, &mut |matcher, end| {
                let taken = matcher.name[matcher.starts[at]..matcher.starts[end]].to_vec();
                let earlier = std::mem::replace(&mut matcher.groups[*group], taken);
                let is_found = then(matcher, end)?;
                if !is_found {
                    matcher.groups[*group] = earlier;
                }
                Ok(is_found)
            }),
        }
    }

    fn component(&mut self, component: &Component, at: usize) -> bool {
        let Some(regex) = &component.regex else { return true };
        self.steps += self.texts[at].len() / 16;
        let Some(found) = regex.captures(&self.texts[at]) else { return false };
        for (group, text) in self.groups[component.first_group..].iter_mut().zip(found.iter().skip(1)) {
            *group =
                text.and_then(|text| uri::parse(&format!("/{}", text.as_str())).ok()).unwrap_or_default();
        }
        true
    }
}

impl Pattern {
    /// What each group took, if the name matches.
    pub fn find(&self, name: &[u8]) -> Result<Option<Vec<Vec<u8>>>> {
        ensure!(name.len() <= MAX_NAME_BYTES, "the name is over {MAX_NAME_BYTES} bytes");
        let starts = Reader::new(name).map(|part| part.start).chain([name.len()]).collect::<Vec<_>>();
        let texts: Vec<_> =
            starts.windows(2).map(|ends| Uri(&name[ends[0]..ends[1]]).to_string().split_off(1)).collect();
        let count = texts.len();
        let mut matcher =
            Matcher { name, starts, texts, groups: vec![Vec::new(); self.groups], steps: 0, depth: 0 };
        // As in ndn-cxx: at the start, or else as late as it can.
        for at in std::iter::once(0).chain((1..=count).rev().filter(|_| !self.is_at_start)) {
            if matcher.items(&self.items, at, &mut |_, end| Ok(!self.is_at_end || end == count))? {
                return Ok(Some(matcher.groups));
            }
        }
        Ok(None)
    }
}

/// A name made of a pattern's groups and of components, such as `\1<KEY>\2`. `\0` is the whole name.
#[derive(Clone, Debug)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Group(usize),
    Component(Vec<u8>),
}

impl Template {
    pub fn new(text: &str, pattern: &Pattern) -> Result<Self> {
        let (mut parser, mut parts) = (Parser { rest: text, groups: 0 }, Vec::new());
        while !parser.rest.is_empty() {
            if parser.take('<') {
                parts.push(Part::Component(uri::parse(&format!("/{}", parser.until('>')?))?));
            } else if parser.take('\\') {
                let digits;
                (digits, parser.rest) =
                    parser.rest.split_at(parser.rest.bytes().take_while(u8::is_ascii_digit).count());
                let group = digits.parse().ok().filter(|&group| group <= pattern.groups);
                parts.push(Part::Group(
                    group.with_context(|| format!("{text:?} names a group that its pattern lacks"))?,
                ));
            } else {
                bail!("{text:?} must be made of groups and components, as in \\1<KEY>");
            }
        }
        Ok(Self(parts))
    }

    pub fn fill(&self, name: &[u8], groups: &[Vec<u8>]) -> Vec<u8> {
        let bytes = self.0.iter().flat_map(|part| match part {
            Part::Group(0) => name,
            Part::Group(group) => &groups[group - 1],
            Part::Component(bytes) => bytes,
        });
        bytes.copied().collect()
    }
}
