//! Reading traces, by subject, and the one short run of requests that the tests write and must read back.

mod archives;
mod formats;
mod sizes;

use std::collections::HashMap;

use super::*;

const RUN: [u64; 24] = [7, 3, 7, 12, 5, 3, 7, 9, 12, 1, 7, 3, 20, 5, 7, 1, 9, 3, 31, 7, 12, 3, 5, 7];

fn size(object: u64) -> u64 {
    40_000 - 1111 * object
}

/// In `row`, `<k>` is the object, `<s>` its size, `<i>` the row's number and `<u>` a user.
fn text(head: &str, row: &str) -> String {
    let row = |(at, object): (usize, &u64)| {
        let row = row.replace("<k>", &object.to_string()).replace("<s>", &size(*object).to_string());
        row.replace("<i>", &(10 + at).to_string()).replace("<u>", &(at * 7 % 4).to_string()) + "\n"
    };
    head.to_owned() + &RUN.iter().enumerate().map(row).collect::<String>()
}

fn read_with(
    bytes: impl AsRef<[u8]>,
    change: impl FnOnce(&mut Options),
) -> Result<(Vec<Request>, Summary), String> {
    let mut options = Options { sizes: Sizes::IfGiven, ..Options::default() };
    change(&mut options);
    read_bytes(bytes.as_ref(), &options, usize::MAX).map_err(|error| format!("{error:#}"))
}

fn read(bytes: impl AsRef<[u8]>) -> Result<(Vec<Request>, Summary), String> {
    read_with(bytes, |_| {})
}

/// Objects numbered in the order that they first come.
fn pattern(objects: impl IntoIterator<Item = u64>) -> Vec<usize> {
    let mut numbers = HashMap::new();
    let number = |object| {
        let next = numbers.len();
        *numbers.entry(object).or_insert(next)
    };
    objects.into_iter().map(number).collect()
}

fn objects(requests: &[Request]) -> Vec<usize> {
    pattern(requests.iter().map(|request| request.0))
}

fn assert_is_run(bytes: &[u8], has_sizes: bool) -> Summary {
    let shown = bytes[..bytes.len().min(400)].escape_ascii();
    let (requests, summary) = read(bytes).unwrap_or_else(|error| panic!("{error}: {shown}"));
    assert_eq!(objects(&requests), pattern(RUN), "{summary:?}: {shown}");
    assert_eq!(
        (summary.requests, summary.objects, summary.uses_sizes),
        (24, 8, has_sizes),
        "{summary:?}: {shown}"
    );
    assert!(!has_sizes || requests.iter().map(|request| request.1).eq(RUN.map(size)), "{summary:?}: {shown}");
    summary
}

const WEB: &str =
    r#"192.0.2.<u> - - [03/Mar/2026:10:00:<i> +0100] "GET /f/<k> HTTP/1.1" 200 <s> "-" "a, \"b\"""#;

fn tar(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        builder.append_data(&mut header, name, *bytes).unwrap();
    }
    builder.into_inner().unwrap()
}

#[track_caller]
fn assert_refused(saved: impl AsRef<[u8]>, words: &str) {
    let result = read(saved);
    assert!(result.as_ref().is_err_and(|error| error.contains(words)), "{words}: {result:?}");
}
