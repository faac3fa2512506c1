//! What was read, for people and as JSON.

use std::collections::BTreeMap;
use std::fmt::Write;

/// This is also JSON, so fields are never renamed.
#[derive(Clone, Debug, Default, serde::Serialize)]
pub struct Summary {
    /// Of the first file, as are `description` and the five fields.
    pub format: &'static str,
    pub description: String,
    pub key_field: String,
    pub size_field: Option<String>,
    pub time_field: Option<String>,
    /// These two are given only if requests are left out by them.
    pub method_field: Option<String>,
    pub status_field: Option<String>,
    pub uses_sizes: bool,
    /// The first three that differ.
    pub sample_keys: Vec<String>,
    /// Those with something in them, in archives too.
    pub files: u64,
    pub requests: u64,
    pub objects: u64,
    pub objects_is_estimate: bool,
    /// Requests for chunks, which `requests` counts as requests for their segments.
    pub chunks: u64,
    /// As the trace writes them.
    pub first_time: Option<String>,
    pub last_time: Option<String>,
    /// Lines or packets, by cause.
    pub left_out: BTreeMap<String, u64>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

fn row(text: &mut String, label: &str, value: impl std::fmt::Display) {
    writeln!(text, "  {label:<9} {value}").expect("a String takes any text");
}

impl Summary {
    /// What is known once the first requests have been read.
    pub fn layout_text(&self) -> String {
        let mut text = String::new();
        row(&mut text, "format", format_args!("{} ({})", self.description, self.format));
        row(&mut text, "key", &self.key_field);
        match &self.size_field {
            Some(field) => row(
                &mut text,
                "size",
                format_args!("{field}{}", if self.uses_sizes { "" } else { ", not used" }),
            ),
            None => row(&mut text, "size", "none"),
        }
        if matches!(self.format, "csv" | "json" | "w3c" | "web" | "squid") {
            for (label, field) in [("method", &self.method_field), ("status", &self.status_field)] {
                row(&mut text, label, field.as_deref().unwrap_or("not checked"));
            }
        }
        let samples: Vec<_> = self.sample_keys.iter().map(|key| format!("{key:?}")).collect();
        row(&mut text, "samples", samples.join(", "));
        text
    }

    /// The rest.
    pub fn counts_text(&self) -> String {
        let mut text = String::new();
        let about = if self.objects_is_estimate { "an estimated " } else { "" };
        let files = if self.files > 1 { format!(", in {} files", self.files) } else { String::new() };
        row(
            &mut text,
            "read",
            format_args!("{} requests for {about}{} objects{files}", self.requests, self.objects),
        );
        if self.chunks > 0 {
            row(
                &mut text,
                "chunks",
                format_args!(
                    "{} requests for chunks were grouped into segments, each an object",
                    self.chunks
                ),
            );
        }
        if let (Some(field), Some(first), Some(last)) = (&self.time_field, &self.first_time, &self.last_time)
        {
            row(&mut text, "time", format_args!("{field}, from {first:?} to {last:?}"));
        }
        if !self.left_out.is_empty() {
            row(&mut text, "left out", self.left_out_text());
        }
        for (label, lines) in [("note", &self.notes), ("warning", &self.warnings)] {
            for line in lines {
                row(&mut text, label, line);
            }
        }
        text
    }

    /// The commonest cause comes first.
    pub(super) fn left_out_text(&self) -> String {
        let mut causes: Vec<_> = self.left_out.iter().collect();
        causes.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        causes.iter().map(|(cause, count)| format!("{count} ({cause})")).collect::<Vec<_>>().join(", ")
    }
}
