//! `h2c net topology`.

mod links;
mod nodes;
mod traffic;

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use h2c_net::network::Network;
use h2c_net::topology::export::Target;
use h2c_net::topology::import::{self, Format};
use h2c_net::topology::shapes::{self, Shape};
use h2c_net::topology::summary::Summary;
use h2c_net::topology::{Notes, pieces};

use crate::cli::{check_output, print, print_json};

const NODES_HELP: &str = "\
NODES is a name, a label, a list of them (r1,r2), the start of a name (host*), or a rule:
  all, routers, consumers, origins
  leaves                           routers with one link
  degree:2, degree:2-4, degree:3-  routers with so many links
  top:3, top:10%                   the routers with the most links
  central:3, central:10%           the routers that most shortest paths cross
  random:3, random:10%
A flag that takes NODES may be repeated.

Example:
  h2c net topology --shape tree:4 --add-origins r1 --add-consumers leaves --cache 1e6 -o tree.graphml";

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = NODES_HELP)]
pub struct Args {
    /// The map to read, which may be compressed.
    #[arg(required_unless_present = "shape")]
    file: Option<PathBuf>,
    /// The file's format: graphml, rocketfuel, rocketfuel-latencies, rocketfuel-weights, caida, brite, inet, ashiip,
    /// abilene, mini-ndn or ndnsim [default: what its content shows]
    #[arg(long, conflicts_with = "shape")]
    format: Option<Format>,
    /// Make a map, such as tree:4, ring:8 or barabasi-albert:1000,m=3. --help lists the shapes.
    #[arg(long, conflicts_with = "file", long_help = shapes_help())]
    shape: Option<Shape>,
    /// If the map is in pieces, keep only the largest.
    #[arg(long)]
    largest_component: bool,
    /// For everything that is drawn by chance.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Write the map: .graphml, .conf (Mini-NDN), .txt (ndnSIM) or .dot (Graphviz).
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write graphml, mini-ndn, ndnsim or graphviz, whatever the file's name. Without -o, to standard output.
    #[arg(long, value_name = "FORMAT")]
    to: Option<Target>,
    /// Print the summary as JSON.
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    nodes: nodes::Args,
    #[command(flatten)]
    links: links::Args,
    #[command(flatten)]
    traffic: traffic::Args,
}

fn shapes_help() -> String {
    format!(
        "Make a map. Give its numbers in order or by name, as in tree:4,3 or tree:4,k=3.\n\n{}",
        shapes::help()
    )
}

impl Args {
    /// Checks the outputs before the work.
    fn target(&self) -> Result<Option<Target>> {
        let Some(path) = &self.output else {
            ensure!(
                self.to.is_none() || !self.json,
                "--to and --json would both print; -o names a file for the map"
            );
            return Ok(self.to);
        };
        let target = self.to.or(Target::of_extension(path)).with_context(|| {
            format!("{path:?} does not end in .graphml, .conf, .txt or .dot, so --to must name its format")
        })?;
        check_output(path)?;
        Ok(Some(target))
    }

    fn connected_map(&self, notes: &mut Notes) -> Result<Network> {
        let (mut network, place) = match (&self.file, &self.shape) {
            (Some(path), _) => (import::load(path, self.format, notes)?, format!("in {path:?}")),
            (None, shape) => (
                shape.as_ref().context("give a file or --shape")?.make(self.seed)?,
                format!("with --seed {}", self.seed),
            ),
        };
        if self.largest_component {
            pieces::keep_largest(&mut network, notes);
        }
        pieces::check_connected(&network).context(place)?;
        Ok(network)
    }

    fn build_and_write(&self, target: Option<Target>, notes: &mut Notes) -> Result<Network> {
        let mut network = self.connected_map(notes)?;
        self.links.before_new_nodes(&mut network, self.shape.is_some(), notes)?;
        self.nodes.apply(&mut network, self.seed, notes)?;
        self.links.after_new_nodes(&mut network, self.seed, notes)?;
        self.traffic.write(&network, self.seed, notes)?;
        if let Some(text) = target.map(|target| target.write(&network, notes)) {
            match &self.output {
                Some(path) => std::fs::write(path, text).with_context(|| format!("cannot write {path:?}"))?,
                None => std::io::stdout().write_all(text.as_bytes())?,
            }
        }
        Ok(network)
    }
}

pub fn run(args: Args) -> Result<()> {
    let target = args.target()?;
    if let Some(path) = args.traffic.path() {
        ensure!(
            ![&args.file, &args.output].contains(&&Some(path.clone())),
            "--traffic would overwrite the map"
        );
        check_output(path)?;
    }
    let mut notes = Notes::default();
    let network = args.build_and_write(target, &mut notes);
    // They may explain an error too.
    notes.print();
    let summary = Summary::of(&network?);
    match (target, &args.output) {
        (Some(_), None) => Ok(()),
        _ if args.json => print_json(&summary),
        _ => print(summary),
    }
}
