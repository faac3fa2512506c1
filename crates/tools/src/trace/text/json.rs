//! JSON: one object on each line, or a list of objects. A nested field goes by its path, such as `request.uri`.

use std::collections::HashMap;
use std::io::{self, BufRead, Read};

use anyhow::{Result, ensure};
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::columns;
use super::sample::Sample;
use crate::input::Stream;
use crate::trace::collector::Collector;
use crate::trace::record::{ByRole, Cause, Record, Role};

/// Objects whose fields all differ must not fill memory.
const MAX_FIELDS: usize = 1000;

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

struct Walk<'a, 'b> {
    path: &'a mut String,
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
        if list.next_element_seed(self)?.is_some() {
            while list.next_element::<IgnoredAny>()?.is_some() {}
        }
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let len = self.path.len();
        while object.next_key_seed(Name(self.path))?.is_some() {
            object.next_value_seed(Walk { path: self.path, each: self.each })?;
            self.path.truncate(len);
        }
        Ok(())
    }
}

/// Gives the path and text of each string and number. False if the line is not JSON.
pub fn walk(line: &[u8], path: &mut String, each: &mut Each<'_>) -> bool {
    // nginx passes on whatever bytes a client sent.
    let text = std::str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Into::into);
    let mut json = serde_json::Deserializer::from_str(&text);
    path.clear();
    Walk { path, each }.deserialize(&mut json).and_then(|()| json.end()).is_ok()
}

pub struct Json {
    fields: Vec<(Role, String)>,
    path: String,
    values: ByRole<Vec<u8>>,
}

impl Json {
    pub fn new(lines: &[&[u8]], collector: &mut Collector<'_>) -> Result<Self> {
        let (mut sample, mut numbers, mut path) = (Sample::default(), HashMap::new(), String::new());
        for line in lines {
            let mut row = Vec::new();
            let is_json = walk(line, &mut path, &mut |path, value| {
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
        Ok(Self { fields: fields.collect(), path, values: ByRole::default() })
    }

    pub fn read(&mut self, line: &[u8], collector: &mut Collector<'_>) -> Result<()> {
        let Self { fields, path, values } = self;
        for (role, _) in fields.iter() {
            values[*role].clear();
        }
        let is_json = walk(line, path, &mut |path, value| {
            for (role, _) in fields.iter().filter(|(_, field)| field == path) {
                value.clone_into(&mut values[*role]);
            }
        });
        if !is_json {
            return collector.leave_out(Cause::Unreadable("lines that are not JSON"));
        }
        let mut record = Record::default();
        for (role, _) in fields.iter() {
            record[*role] = &values[*role];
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
