//! The answer of `h2c plan size`: its figures, its config, and what to doubt in it.

use anyhow::Result;
use h2c_io::units::Size;
use h2c_tools::plan::segments::Shape;
use h2c_tools::plan::sizing::{Choice, Goal, Sizes};
use h2c_tools::report::html::Page;
use h2c_tools::report::number;
use h2c_tools::report::plot::{Axis, Marks, Series, lines_with_marks};
use h2c_tools::report::table::Table;

use super::super::model::{NOT_THE_DEFAULT, R_MIN_BACKWARDS, UNLIKE_REAL_TRAFFIC, warning_lines};
use super::super::{Plotted, percent};
use super::Args;
use super::evaluate::Found;

/// Endurance is rated over this many years.
const WARRANTY_YEARS: f64 = 5.0;

/// This is also JSON, so fields are never renamed.
#[derive(serde::Serialize)]
pub struct Report {
    is_reached: bool,
    /// `model` or `replay`.
    method: &'static str,
    #[serde(flatten)]
    choice: Choice,
    drive_life_years: Option<f64>,
    config: String,
    /// What stands in the way, if the target is not reached.
    limited_by: Option<String>,
    warnings: Vec<String>,
    /// The best of each policy and layout, and of DRAM alone, that has hits enough. The cheapest is first.
    compared: Vec<Choice>,
}

fn drive_life_years(args: &Args, choice: &Choice) -> Option<f64> {
    Some(WARRANTY_YEARS * args.rated_dwpd / choice.flash_writes_per_day).filter(|&years| years < 1e6)
}

fn name(sizes: Sizes) -> String {
    match sizes.ssd_bytes {
        0 => "DRAM alone".into(),
        _ if sizes.design.admission.uses_r_min() => format!("{}, R_min {}", sizes.design, sizes.r_min),
        _ => sizes.design.to_string(),
    }
}

/// The names that replay gave the policy, if the router, which expects full segments of 4 KiB chunks, would choose others.
fn own_names(shape: Shape, sizes: Sizes) -> Option<Vec<usize>> {
    let policy = Some(sizes.design.admission).filter(|policy| policy.implies_slots())?;
    let names = |in_dram: f64, on_ssd: f64| {
        policy.names(
            &[],
            (sizes.dram_bytes as f64 / in_dram) as usize,
            (sizes.ssd_bytes as f64 / on_ssd) as usize,
        )
    };
    let full = 4096.0 * f64::from(shape.segment_chunks);
    let replayed =
        names(shape.mean(|each| each.weight.dram_bytes), shape.mean(|each| each.weight.record_bytes));
    let differs = |(&ours, routers): (&usize, usize)| ours.abs_diff(routers) > ours / 10;
    replayed.iter().zip(names(full, full)).any(differs).then_some(replayed)
}

fn config(goal: &Goal, shape: Shape, choice: &Choice) -> String {
    let Sizes { dram_bytes, ssd_bytes, r_min, design, workers } = choice.sizes;
    let mut text =
        format!("[cache]\ndram = \"{}\"\nsegment_chunks = {}\n", Size(dram_bytes), goal.segment_chunks);
    if design.admission.uses_r_min() {
        text += &format!("r_min = {r_min}\n");
    }
    text += &format!("admission = \"{}\"\n", design.admission.name());
    if let Some(names) = own_names(shape, choice.sizes) {
        text += &format!("admission_names = {names:?}\n");
    }
    if workers > 1 {
        text += &format!("\n[threads]\nworkers = {workers}\n");
    }
    if ssd_bytes > 0 {
        text += &format!("\n[ssd]\nlayout = \"{}\"\n", design.ssd_layout.name());
        if let Some(drive) = &goal.bandwidth {
            text +=
                &format!("queue_depth = {}\n", drive.load_of(choice.ssd_read_gbps, choice.ssd_write_gbps).1);
        }
        let each = Size(ssd_bytes / u64::from(goal.drives));
        for drive in 0..goal.drives {
            text +=
                &format!("\n[[ssd.drive]]\npath = \"cache{drive}.ssd\"  # or a device\nsize = \"{each}\"\n");
        }
    }
    text
}

fn obstacle(args: &Args, goal: &Goal, found: &Found, choice: &Choice) -> String {
    let sizes = format!("--max-dram {:#} and --max-ssd {:#}", args.max_dram, args.max_ssd);
    let with_hits: Vec<_> = found.tried.iter().filter(|tried| tried.hit_ratio >= goal.hit_ratio).collect();
    let is_ample = |bytes| args.max_dram.0 >= bytes;
    match found.catalogue_bytes {
        _ if with_hits.iter().any(|tried| tried.is_within_bandwidth()) => {
            format!("Within {sizes}, every cache with hits enough writes more than --max-dwpd.")
        }
        _ if !with_hits.is_empty() => {
            format!("Within {sizes}, every cache with hits enough needs more bandwidth; add --drives.")
        }
        Some(bytes) if is_ample(bytes) => format!(
            "About {} of the bytes are asked for the first time, so no cache has them. A longer trace may have fewer.",
            percent(1.0 - choice.hit_ratio)
        ),
        Some(_) => format!("No cache within {sizes} has hits enough."),
        None => {
            format!("No cache within {sizes} has hits enough within --fill-time, with these --one-timers.")
        }
    }
}

fn warnings(args: &Args, found: &Found, choice: &Choice) -> Vec<String> {
    let mut warnings = Vec::new();
    if found.catalogue_bytes.is_none() {
        warnings.push(format!("This answer rests on the model. {UNLIKE_REAL_TRAFFIC}"));
        warnings.push(R_MIN_BACKWARDS.into());
        warnings.push(format!("{NOT_THE_DEFAULT} `--admission frequency` replays this workload under that."));
    } else if !args.source.has_trace() {
        warnings.push(format!("These requests are made up. {UNLIKE_REAL_TRAFFIC}"));
    }
    if let Some(bytes) = found.catalogue_bytes.filter(|&bytes| bytes < choice.sizes.ssd_bytes) {
        warnings.push(format!(
            "The requests are for only {:#}, so they never fill this SSD. The figures are those of a cache that is \
             still filling. A longer trace would show how it does when full.",
            Size(bytes)
        ));
    }
    warnings
}

impl Report {
    pub fn new(args: &Args, goal: &Goal, shape: Shape, found: &Found) -> Self {
        let (choice, tried) = (goal.best(&found.tried), &found.tried);
        let with_ssd =
            goal.designs.iter().map(|&design| goal.best_of(tried, |choice| choice.has_ssd_with(design)));
        let mut compared: Vec<_> =
            with_ssd.chain([goal.best_of(tried, |choice| choice.sizes.ssd_bytes == 0)]).flatten().collect();
        for rival in compared.iter_mut().filter(|rival| rival.sizes.ssd_bytes > 0) {
            if choice.has_ssd_with(rival.sizes.design) {
                *rival = choice;
            }
        }
        compared.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        let doubt = match args.source.has_trace() {
            true => "",
            false => "# Sized for made-up requests. For real traffic, give `h2c plan size` a trace.\n",
        };
        let is_reached = goal.is_met_by(&choice);
        Self {
            is_reached,
            method: if found.catalogue_bytes.is_some() { "replay" } else { "model" },
            choice,
            drive_life_years: drive_life_years(args, &choice),
            config: doubt.to_owned() + &config(goal, shape, &choice),
            limited_by: (!is_reached).then(|| obstacle(args, goal, found, &choice)),
            warnings: warnings(args, found, &choice),
            compared,
        }
    }

    fn verdict(&self, goal: &Goal) -> String {
        let (target, method) = (percent(goal.hit_ratio), self.method);
        match &self.limited_by {
            None => format!("The cheapest cache that serves {target} of the bytes, by {method}:"),
            Some(obstacle) => {
                format!("A hit ratio of {target} cannot be reached. {obstacle}\nThe best, by {method}:")
            }
        }
    }

    pub fn text(&self, args: &Args, goal: &Goal) -> String {
        format!(
            "{}{}\n\n{}\n\n{}\n\n{}",
            warning_lines(&self.warnings),
            self.verdict(goal),
            self.summary(args),
            self.comparison(args, goal),
            self.config.trim_end()
        )
    }

    fn summary(&self, args: &Args) -> Table {
        let (choice, mut table) = (&self.choice, Table::new(&[]));
        let Sizes { dram_bytes, ssd_bytes, r_min, design, .. } = choice.sizes;
        table.row(&[&"DRAM", &format_args!("{:#}", Size(dram_bytes))]);
        table.row(&[&"SSD", &format_args!("{:#}", Size(ssd_bytes))]);
        table.row(&[&"cost", &number(choice.cost)]);
        let [hits, dram_hits] = [choice.hit_ratio, choice.dram_hit_ratio].map(percent);
        table.row(&[&"hit ratio", &format_args!("{hits}, with {dram_hits} from DRAM")]);
        if ssd_bytes == 0 {
            return table;
        }
        table.row(&[&"policy and layout", &design]);
        if design.admission.uses_r_min() {
            table.row(&[&"R_min", &r_min]);
        }
        let [read, written] = [choice.ssd_read_gbps, choice.ssd_write_gbps].map(number);
        table.row(&[&"SSD traffic", &format_args!("{read} Gbps read, {written} Gbps written")]);
        let load = choice.drive_load.map_or("not checked; give --tune".into(), |load| {
            format!("{} of {} drive(s)", percent(load), args.drives)
        });
        table.row(&[&"bandwidth", &load]);
        table.row(&[&"drive writes per day", &number(choice.drive_writes_per_day)]);
        let origin = match args.slot_amplification.filter(|&given| given == choice.write_amplification) {
            Some(_) => "as given",
            None => "as on a model of a full drive with 7% spare",
        };
        let [flash, each] = [choice.flash_writes_per_day, choice.write_amplification].map(number);
        table.row(&[
            &"flash writes per day",
            &format_args!("{flash}, at {each} bytes for each one written, {origin}"),
        ]);
        let rated = args.rated_dwpd;
        let life = self.drive_life_years.map_or("not limited by writes".into(), |years| {
            format!("{} years, for drives of just this size rated at {rated} a day", number(years))
        });
        table.row(&[&"drive life", &life]);
        if choice.flash_writes_per_day > rated {
            let needed = Size((ssd_bytes as f64 * choice.flash_writes_per_day / rated) as u64);
            let advice = format!(
                "to last five years the drives need {needed:#}; or search again with --max-dwpd {rated}"
            );
            table.row(&[&"WEARS OUT", &advice]);
        }
        table
    }

    fn comparison(&self, args: &Args, goal: &Goal) -> Table {
        let titles = ["COMPARED", "DRAM", "SSD", "COST", "HIT RATIO", "WRITES/DAY", "FLASH/DAY", "YEARS", ""];
        let mut table = Table::new(&titles);
        for choice in &self.compared {
            let [dram, ssd] =
                [choice.sizes.dram_bytes, choice.sizes.ssd_bytes].map(|bytes| format!("{:#}", Size(bytes)));
            let [cost, host, flash] =
                [choice.cost, choice.drive_writes_per_day, choice.flash_writes_per_day].map(number);
            let years = drive_life_years(args, choice).map_or("-".into(), number);
            let mark = if choice.sizes == self.choice.sizes { "chosen" } else { "" };
            table.row(&[
                &name(choice.sizes),
                &dram,
                &ssd,
                &cost,
                &percent(choice.hit_ratio),
                &host,
                &flash,
                &years,
                &mark,
            ]);
        }
        for design in &goal.designs {
            if !self.compared.iter().any(|choice| choice.has_ssd_with(*design)) {
                table.row(&[
                    design,
                    &"-",
                    &"-",
                    &"-",
                    &"-",
                    &"-",
                    &"-",
                    &"-",
                    &"falls short, or DRAM alone costs less",
                ]);
            }
        }
        table
    }

    pub fn page(&self, args: &Args, goal: &Goal, tried: &[Choice]) -> Result<Page> {
        let mut page = Page::new("Cache sizing");
        for warning in &self.warnings {
            page.paragraph(&format!("Warning: {warning}"));
        }
        page.paragraph(&format!("For {}. {}", args.source.title(), self.verdict(goal)));
        page.table(&self.summary(args));
        page.table(&self.comparison(args, goal));
        page.code(&self.config);
        self.plot(&mut page, goal, tried).map(|()| page)
    }

    /// For each row of the comparison, what the search tried with its DRAM and R_min.
    fn plot(&self, page: &mut Page, goal: &Goal, tried: &[Choice]) -> Result<()> {
        let figures: [(Plotted<Choice>, _, _); 2] = [
            (
                ("hit ratio, %", |choice| 100.0 * choice.hit_ratio),
                "Hit ratio",
                Some((format!("target: {}", percent(goal.hit_ratio)), 100.0 * goal.hit_ratio)),
            ),
            (("flash writes, Gbps", |choice| choice.flash_write_gbps), "Writes to flash", None),
        ];
        let bytes = |choice: &Choice| (choice.sizes.dram_bytes + choice.sizes.ssd_bytes) as f64;
        for ((unit, figure), title, target) in figures {
            let curve = |&Choice { sizes: best, .. }: &Choice| {
                let is_alike = |choice: &&Choice| match best.ssd_bytes {
                    0 => choice.sizes.ssd_bytes == 0 && choice.sizes.design == best.design,
                    _ => {
                        choice.has_ssd_with(best.design)
                            && (choice.sizes.dram_bytes, choice.sizes.r_min) == (best.dram_bytes, best.r_min)
                    }
                };
                let is_near = |point: &(f64, f64)| {
                    (1.0 / 8.0..=8.0).contains(&(point.0 / (best.dram_bytes + best.ssd_bytes) as f64))
                };
                let points = tried.iter().filter(is_alike).map(|choice| (bytes(choice), figure(choice)));
                let mut points: Vec<_> = points.filter(is_near).collect();
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                points.dedup();
                let label = match best.ssd_bytes {
                    0 => name(best),
                    _ => format!("{}, DRAM {:#}", name(best), Size(best.dram_bytes)),
                };
                Series { label, points }
            };
            let chosen =
                format!("chosen: {}, SSD {:#}", name(self.choice.sizes), Size(self.choice.sizes.ssd_bytes));
            let marks = Marks { target, choice: Some((chosen, (bytes(&self.choice), figure(&self.choice)))) };
            let series: Vec<_> = self.compared.iter().map(curve).collect();
            page.plot(&lines_with_marks(
                title,
                Axis::bytes("DRAM and SSD"),
                Axis::linear(unit),
                &series,
                &marks,
            )?);
        }
        Ok(())
    }
}
