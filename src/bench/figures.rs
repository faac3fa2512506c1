//! What a scenario found. These structures are also its JSON, so fields are never renamed.

use anyhow::Result;
use h2c_tools::report::html::Page;
use h2c_tools::report::table::Table;
use h2c_tools::report::{number, plot};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", try_from = "toml::Value")]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
}

impl TryFrom<toml::Value> for Target {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let bound = |key: &str| {
            let bound = value.as_table().filter(|table| table.len() == 1)?.get(key)?;
            bound
                .as_float()
                .or(bound.as_integer().map(|whole| whole as f64))
                .filter(|bound| bound.is_finite())
        };
        bound("at_least")
            .map(Self::AtLeast)
            .or(bound("at_most").map(Self::AtMost))
            .ok_or("a target is { at_least = NUMBER } or { at_most = NUMBER }")
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Figure {
    pub label: String,
    pub unit: &'static str,
    pub median: f64,
    pub min: f64,
    pub max: f64,
    /// The middle half of the rounds lies between these.
    pub quartiles: [f64; 2],
    pub rounds: usize,
    pub target: Option<Target>,
    pub is_met: Option<bool>,
}

impl Figure {
    /// There must be at least one value.
    pub fn new(label: impl Into<String>, unit: &'static str, values: impl IntoIterator<Item = f64>) -> Self {
        let mut values: Vec<f64> = values.into_iter().collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        let quarter = |n: usize| (values[last * n / 4] + values[(last * n).div_ceil(4)]) / 2.0;
        let (median, min, max, quartiles) = (quarter(2), quarter(0), quarter(4), [quarter(1), quarter(3)]);
        Self {
            label: label.into(),
            unit,
            median,
            min,
            max,
            quartiles,
            rounds: values.len(),
            target: None,
            is_met: None,
        }
    }

    pub fn single(label: impl Into<String>, unit: &'static str, value: f64) -> Self {
        Self::new(label, unit, [value])
    }

    /// Each round's `over` divided by the same round's `under`.
    pub fn ratio(
        label: impl Into<String>,
        over: impl IntoIterator<Item = f64>,
        under: impl IntoIterator<Item = f64>,
    ) -> Self {
        Self::new(label, "ratio", over.into_iter().zip(under).map(|(over, under)| over / under))
    }

    pub fn against(self, target: impl Into<Option<Target>>) -> Self {
        let target = target.into();
        let is_met = target.map(|target| match target {
            Target::AtLeast(bound) => self.median >= bound,
            Target::AtMost(bound) => self.median <= bound,
        });
        Self { target, is_met, ..self }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Findings {
    pub scenario: String,
    pub description: String,
    pub figures: Vec<Figure>,
}

impl Findings {
    pub fn table(&self) -> Table {
        let mut table = Table::new(&["FIGURE", "MEDIAN", "UNIT", "MIDDLE HALF", "RANGE", "TARGET"]);
        for figure in &self.figures {
            let span = |[low, high]: [f64; 2]| {
                if figure.rounds > 1 { format!("{} to {}", number(low), number(high)) } else { String::new() }
            };
            let verdict = if figure.is_met == Some(true) { "met" } else { "MISSED" };
            let target = match figure.target {
                Some(Target::AtLeast(bound)) => format!("at least {bound}: {verdict}"),
                Some(Target::AtMost(bound)) => format!("at most {bound}: {verdict}"),
                None => String::new(),
            };
            table.row(&[
                &figure.label,
                &number(figure.median),
                &figure.unit,
                &span(figure.quartiles),
                &span([figure.min, figure.max]),
                &target,
            ]);
        }
        table
    }

    /// The table, and a plot for each unit that several figures share.
    pub fn add_to(&self, page: &mut Page) -> Result<()> {
        page.heading(&self.scenario);
        page.paragraph(&self.description);
        page.table(&self.table());
        for (at, figure) in self.figures.iter().enumerate() {
            let alike = self.figures.iter().filter(|other| other.unit == figure.unit);
            let bars: Vec<_> = alike
                .map(|other| (other.label.clone(), [other.quartiles[0], other.median, other.quartiles[1]]))
                .collect();
            if bars.len() > 1 && self.figures[..at].iter().all(|earlier| earlier.unit != figure.unit) {
                page.plot(&plot::bars(figure.unit, &bars)?);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_taken_within_each_round_and_judged_by_its_median() {
        let figure = Figure::ratio("", [1.0, 9.0, 30.0, 8.0, 50.0], [10.0, 10.0, 100.0, 10.0, 100.0]);
        assert_eq!((figure.min, figure.quartiles, figure.median, figure.max), (0.1, [0.3, 0.8], 0.5, 0.9));
        let verdicts = [Target::AtLeast(0.5), Target::AtLeast(0.6), Target::AtMost(0.4)]
            .map(|target| figure.clone().against(target).is_met);
        assert_eq!(verdicts, [Some(true), Some(false), Some(false)]);
    }
}
