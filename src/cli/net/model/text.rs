//! The models' answers, for a terminal.

use h2c_net::model::Prediction;
use h2c_net::model::bound::Bound;
use h2c_net::model::start::{Answer, Check};
use h2c_tools::report::table::Table;

use crate::cli::percent;

/// Lines of a title and a value, wrapped to the terminal.
fn summary(lines: &[(&str, &str)]) -> String {
    let mut table = Table::new(&[]);
    lines.iter().for_each(|(title, value)| table.row(&[title, value]));
    table.within(crate::cli::columns()).to_string()
}

/// `more` are further lines of the summary.
pub fn prediction(prediction: &Prediction, more: &[(&str, &str)]) -> String {
    let has_groups = prediction.caches.iter().any(|cache| cache.group.is_some());
    let mut caches =
        Table::new(&["CACHE", "OBJECTS", "REQUESTS", "HIT RATIO", if has_groups { "GROUP" } else { "" }]);
    for cache in &prediction.caches {
        let hit_ratio = cache.hit_ratio.map_or("-".into(), percent);
        let group = cache.group.map_or(String::new(), |group| group.to_string());
        caches.row(&[&cache.name, &cache.size, &percent(cache.requests), &hit_ratio, &group]);
    }
    let mut origins = Table::new(&["ORIGIN", "REQUESTS"]);
    prediction.origins.iter().for_each(|origin| origins.row(&[&origin.name, &percent(origin.load)]));
    let lines = [
        ("Strategy", prediction.strategy),
        ("Hit ratio", &percent(prediction.hit_ratio)),
        ("Latency", &format!("{:.2} ms", prediction.latency_ms)),
        ("Origin load", &percent(prediction.origin_load)),
        ("Model", prediction.model),
        ("Bias", &prediction.bias),
    ];
    let tables = [(caches.has_rows(), caches), (prediction.origins.len() > 1, origins)];
    let tables: String =
        tables.iter().filter(|table| table.0).map(|table| format!("{}\n\n", table.1)).collect();
    tables + &summary(&[&lines, more].concat())
}

pub fn bound(bound: &Bound) -> String {
    let amount = |value: f64| if bound.span.is_some() { format!("{value:.1}") } else { percent(value) };
    let mut caches = Table::new(&["CACHE", "OBJECTS", "MOST REQUESTS", "MOST MISSES"]);
    for cache in &bound.caches {
        caches.row(&[&cache.name, &cache.size, &amount(cache.requests), &amount(cache.misses)]);
    }
    let of = bound.span.map_or("all".into(), |span| span.requests.to_string());
    let summary = summary(&[
        ("Hit ratio", &format!("at least {}", percent(bound.hit_ratio))),
        ("Latency", &format!("at most {:.2} ms", bound.latency_ms)),
        ("Origin load", &format!("at most {} of {of} requests", amount(bound.origin_load))),
        ("Model", bound.model),
        ("Bias", bound.bias),
    ]);
    format!("{caches}\n\n{summary}")
}

fn checks(title: &str, checks: &[Check]) -> String {
    let mut table = Table::new(&[title, "HOLDS"]);
    for check in checks {
        table.row(&[
            &check.statement,
            &check.exception.as_ref().map_or("yes".into(), |why| format!("no: {why}")),
        ]);
    }
    table.within(crate::cli::columns()).to_string()
}

pub fn start(answer: &Answer) -> String {
    let mut parts = vec![
        checks("PREMISE (ALL NEEDED)", &answer.premises),
        checks("CONDITION (ONE NEEDED)", &answer.conditions),
    ];
    let verdict = answer.start_matters.map_or("not known", |matters| if matters { "yes" } else { "no" });
    let mut lines = vec![("Start matters", format!("{verdict}: {}", answer.reason))];
    for cache in answer.other_start.iter().flatten() {
        lines.push(("Other start", format!("{:?} holds {:?}", cache.name, cache.objects)));
    }
    if let Some(exact) = &answer.exact {
        let mut table = Table::new(&["CACHE", "OBJECT", "CHANCE HELD"]);
        for cache in &exact.caches {
            for (object, chance) in (1..).zip(&cache.holds) {
                table.row(&[&cache.name, &object, &format!("{chance:.5}")]);
            }
        }
        parts.push(table.to_string());
        lines.extend([
            ("Hit ratio", percent(exact.hit_ratio)),
            ("Latency", format!("{:.2} ms", exact.latency_ms)),
        ]);
    }
    lines.extend([("Model", answer.model.into()), ("Bias", answer.bias.into())]);
    parts.push(summary(&lines.iter().map(|(title, value)| (*title, &**value)).collect::<Vec<_>>()));
    parts.join("\n\n")
}
