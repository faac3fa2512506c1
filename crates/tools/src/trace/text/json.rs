//! JSON: one object on each line, or a list of objects. A nested field goes by its path, such as `request.uri`.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead, Read};

use anyhow::{Result, bail, ensure};
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::sample::Sample;
use super::{columns, titles};
use crate::input::Stream;
use crate::trace::collector::Collector;
use crate::trace::record::{ByRole, Cause, Record, Role};
use crate::trace::values;

/// Objects whose fields all differ must not fill memory.
const MAX_FIELDS: usize = 1000;
const SHAPE_BITS: u32 = 12;

pub fn is_object(line: &[u8]) -> bool {
    matches!(line, [b'{', inside @ .., b'}'] if inside.trim_ascii_start().starts_with(b"\""))
}

/// Whether a text starts with a list of objects, or with an object that goes over several lines.
pub fn is_document(start: &[u8]) -> bool {
    match start.trim_ascii_start() {
        [b'[', rest @ ..] => rest.trim_ascii_start().starts_with(b"{"),
        [b'{', b'\n' | b'\r', ..] => true,
        _ => false,
    }
}

type Each<'a> = dyn FnMut(&str, &[u8]) + 'a;

/// Where a walk is, and what it has passed over.
#[derive(Default)]
pub struct Position {
    path: String,
    /// The paths of the lists that have more than the one element that was walked.
    long_lists: Vec<String>,
}

struct Walk<'a, 'b> {
    path: &'a mut String,
    long_lists: &'a mut Vec<String>,
    each: &'a mut Each<'b>,
}

/// Adds a field's name to the path.
struct Name<'a>(&'a mut String);

impl<'de> DeserializeSeed<'de> for Name<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_str(self)
    }
}

impl Visitor<'_> for Name<'_> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a name")
    }

    fn visit_str<E>(self, name: &str) -> Result<(), E> {
        self.0.extend((!self.0.is_empty()).then_some('.'));
        self.0.push_str(name);
        Ok(())
    }
}

impl Walk<'_, '_> {
    fn number<E>(self, number: impl std::fmt::Display) -> Result<(), E> {
        let mut text = arrayvec::ArrayString::<32>::new();
        if std::fmt::Write::write_fmt(&mut text, format_args!("{number}")).is_ok() {
            (self.each)(self.path, text.as_bytes());
        } else {
            (self.each)(self.path, number.to_string().as_bytes());
        }
        Ok(())
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_, '_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Walk<'_, '_> {
    type Value = ();

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("any value")
    }

    fn visit_str<E>(self, text: &str) -> Result<(), E> {
        (self.each)(self.path, text.trim().as_bytes());
        Ok(())
    }

    fn visit_u64<E>(self, number: u64) -> Result<(), E> {
        self.number(number)
    }

    fn visit_i64<E>(self, number: i64) -> Result<(), E> {
        self.number(number)
    }

    fn visit_f64<E>(self, number: f64) -> Result<(), E> {
        self.number(number)
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    /// A header is a list of values, and the first stands for it.
    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let first = Walk { path: self.path, long_lists: self.long_lists, each: self.each };
        if list.next_element_seed(first)?.is_some() && list.next_element::<IgnoredAny>()?.is_some() {
            self.long_lists.push(self.path.clone());
            while list.next_element::<IgnoredAny>()?.is_some() {}
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let len = self.path.len();
        while object.next_key_seed(Name(self.path))?.is_some() {
            object.next_value_seed(Walk { path: self.path, long_lists: self.long_lists, each: self.each })?;
            self.path.truncate(len);
        }
        Ok(())
    }
}

/// Gives the path and text of each string and number. False if the line is not JSON.
pub fn walk(line: &[u8], position: &mut Position, each: &mut Each<'_>) -> bool {
    // nginx passes on whatever bytes a client sent.
    let text = std::str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Into::into);
    let mut json = serde_json::Deserializer::from_str(&text);
    let Position { path, long_lists } = position;
    path.clear();
    long_lists.clear();
    Walk { path, long_lists, each }.deserialize(&mut json).and_then(|()| json.end()).is_ok()
}

pub struct Json {
    fields: Vec<(Role, String)>,
    position: Position,
    values: ByRole<Vec<u8>>,
    is_url: bool,
    /// The fields that have had a value, and so have been judged.
    seen: HashSet<String>,
    /// Cheap hashes of the fields of recent lines. Only a line of another shape is searched for new fields.
    shapes: Vec<u64>,
}

impl Json {
    pub fn new(lines: &[&[u8]], collector: &mut Collector<'_>) -> Result<Self> {
        let (mut sample, mut numbers, mut position) =
            (Sample::default(), HashMap::new(), Position::default());
        for line in lines {
            let mut row = Vec::new();
            let is_json = walk(line, &mut position, &mut |path, value| {
                if !numbers.contains_key(path) && sample.titles.len() < MAX_FIELDS {
                    numbers.insert(path.to_owned(), sample.titles.len());
                    sample.titles.push(path.into());
                }
                if let Some(&column) = numbers.get(path) {
                    row.resize(row.len().max(column + 1), Vec::new());
                    row[column] = value.into();
                }
            });
            sample.rows.extend(is_json.then_some(row));
        }
        ensure!(!sample.rows.is_empty(), "none of its first lines is valid JSON; see --trace-format");
        let columns = columns::by_titles(&sample, None, collector)?;
        collector.begin(columns::layout(&columns, &sample, "json", "JSON objects"))?;
        let fields =
            columns::used(&columns).into_iter().map(|(role, column)| (role, sample.titles[column].clone()));
        let seen = numbers.into_iter().filter(|&(_, column)| !sample.is_empty(column)).map(|(path, _)| path);
        Ok(Self {
            fields: fields.collect(),
            position,
            values: ByRole::default(),
            is_url: columns[Role::Key].is_some_and(|key| columns::is_url(&sample, key)),
            seen: seen.collect(),
            shapes: vec![0; 1 << SHAPE_BITS],
        })
    }

    /// Refuses a line that holds several records.
    #[cold]
    fn check_lists(&self) -> Result<()> {
        for list in &self.position.long_lists {
            let is_inside = |(role, field): &(Role, String)| {
                field.strip_prefix(list).is_some_and(|rest| {
                    list.is_empty() || rest.starts_with('.') || (rest.is_empty() && *role == Role::Key)
                })
            };
            if self.fields.iter().any(is_inside) {
                let list = values::shortened(list.as_bytes());
                bail!(
                    "the list {list:?} holds several records, and each needs a line of its own; pass the file \
                     through jq -c '.{}[]', and give - as the trace",
                    list.escape_debug()
                );
            }
        }
        Ok(())
    }

    /// Takes up, or warns of, a field that the first lines did not have.
    #[cold]
    fn find_new_fields(&mut self, line: &[u8], collector: &mut Collector<'_>) {
        let Self { fields, position, values, is_url, seen, .. } = self;
        let chosen = &collector.options.columns;
        walk(line, position, &mut |path, value| {
            if values::is_blank(value) || seen.contains(path) {
                return;
            }
            if seen.len() < 2 * MAX_FIELDS {
                seen.insert(path.into());
            }
            let is_wanted = |&role: &Role| {
                let fits = match role {
                    Role::Key | Role::Time | Role::Date => false,
                    Role::Query => *is_url,
                    Role::Host => *is_url && chosen.host.is_none(),
                    Role::Size => chosen.size.is_none(),
                    Role::Method => values::is_method(value),
                    Role::Status => values::status(value).is_some_and(|status| status >= 100),
                    _ => true,
                };
                fits && fields.iter().all(|field| field.0 != role) && titles::known(role, path).is_some()
            };
            let Some(role) = Role::ALL.into_iter().find(is_wanted) else { return };
            let text = format!(
                "the field {} first comes in line {}",
                values::quoted(path.as_bytes()),
                collector.tally.line
            );
            // The earlier lines were read rightly without these three.
            if matches!(role, Role::Query | Role::Method | Role::Status) {
                fields.push((role, path.into()));
                values[role] = value.into();
                collector.note(format!("{text}, and is used from there on"));
            } else {
                collector
                    .warn(format!("{text}, too late to be used; to use it, start the trace at that line"));
            }
        });
    }

    pub fn read(&mut self, line: &[u8], collector: &mut Collector<'_>) -> Result<()> {
        let Self { fields, position, values, .. } = self;
        for (role, _) in fields.iter() {
            values[*role].clear();
        }
        let mut shape = 1u64;
        let is_json = walk(line, position, &mut |path, value| {
            let last = path.bytes().last().unwrap_or(0);
            let mark = (path.len() as u64) << 9 | u64::from(last) << 1 | u64::from(values::is_blank(value));
            shape = (shape ^ mark).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            for (role, _) in fields.iter().filter(|(_, field)| field == path) {
                value.clone_into(&mut values[*role]);
            }
        });
        if !is_json {
            return collector.leave_out(Cause::Unreadable("lines that are not JSON"));
        }
        if !self.position.long_lists.is_empty() {
            self.check_lists()?;
        }
        if std::mem::replace(&mut self.shapes[(shape >> (64 - SHAPE_BITS)) as usize], shape) != shape {
            self.find_new_fields(line, collector);
        }
        let mut record = Record::default();
        for (role, _) in &self.fields {
            record[*role] = &self.values[*role];
        }
        collector.log_record(&record)
    }
}

/// Rewrites a list of objects, however it is laid out, with one object on each line.
pub struct ObjectLines<'a> {
    stream: Stream<'a>,
    is_in_list: bool,
    /// Of braces.
    depth: u64,
    is_in_string: bool,
    is_escaped: bool,
    owes_line_end: bool,
}

impl<'a> ObjectLines<'a> {
    pub fn new(stream: Stream<'a>) -> Self {
        Self {
            stream,
            is_in_list: false,
            depth: 0,
            is_in_string: false,
            is_escaped: false,
            owes_line_end: false,
        }
    }
}

impl Read for ObjectLines<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let mut len = 0;
        while len < out.len() {
            if std::mem::take(&mut self.owes_line_end) {
                out[len] = b'\n';
                return Ok(len + 1);
            }
            let Some(&byte) = self.stream.fill_buf()?.first() else {
                let is_whole = self.depth == 0 && !self.is_in_list;
                return if is_whole { Ok(len) } else { Err(io::Error::other("the JSON is cut short")) };
            };
            self.stream.consume(1);
            match byte {
                b'\n' | b'\r' => continue,
                _ if self.is_in_string => {
                    self.is_in_string = self.is_escaped || byte != b'"';
                    self.is_escaped = !self.is_escaped && byte == b'\\';
                }
                b'{' => self.depth += 1,
                b' ' | b'\t' => continue,
                b',' if self.depth == 0 => continue,
                b'[' | b']' if self.depth == 0 => {
                    self.is_in_list = byte == b'[';
                    continue;
                }
                _ if self.depth == 0 => {
                    return Err(io::Error::other("the JSON list holds something other than objects"));
                }
                b'}' => {
                    self.depth -= 1;
                    self.owes_line_end = self.depth == 0;
                }
                _ => self.is_in_string = byte == b'"',
            }
            out[len] = byte;
            len += 1;
        }
        Ok(len)
    }
}
