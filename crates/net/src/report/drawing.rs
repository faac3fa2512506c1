//! One run's network as SVG: caches coloured by their hits, and links by their load.

use h2c_tools::report::plot::Svg;
use html_escape::encode_text;

use super::{Run, percent};
use crate::network::{NodeId, Role};

const WIDTH: f64 = 960.0;
const SIDE: f64 = 720.0;
const MARGIN: f64 = 50.0;
const LEGEND_HEIGHT: f64 = 70.0;
/// More names than this would hide the network.
const MAX_NAMES: usize = 60;
const MAX_NAME_LETTERS: usize = 20;

/// From the colour of nothing to the colour of the most.
type Ramp = [[f64; 3]; 2];
const HITS: Ramp = [[235.0, 244.0, 252.0], [8.0, 64.0, 140.0]];
const LOAD: Ramp = [[215.0, 215.0, 210.0], [205.0, 55.0, 10.0]];

fn colour([least, most]: Ramp, share: f64) -> String {
    let [red, green, blue] = [0, 1, 2].map(|at| (least[at] + (most[at] - least[at]) * share.min(1.0)) as u8);
    format!("#{red:02x}{green:02x}{blue:02x}")
}

/// The values that get the darkest colours.
pub struct Scale {
    /// A share of all requests.
    hits: f64,
    load: f64,
}

impl Scale {
    /// The busiest link between routers sets the scale, since an origin's link would leave all the others pale.
    pub fn of(runs: &[Run<'_>]) -> Self {
        let most_hits = |run: &Run<'_>| {
            let total = &run.summary.total;
            total.nodes.iter().map(|node| node.hits).max().unwrap_or(0) as f64 / total.requests as f64
        };
        Self {
            hits: runs.iter().map(most_hits).fold(0.0001, f64::max),
            load: runs.iter().map(|run| run.summary.max_link_load.mean).fold(0.001, f64::max),
        }
    }
}

pub fn draw(run: &Run<'_>, places: &[[f64; 2]], scale: &Scale) -> Svg {
    let (network, total) = (run.network, &run.summary.total);
    let [right, bottom] = [0, 1].map(|axis| places.iter().map(|place| place[axis]).fold(0.0, f64::max));
    let at = |node: NodeId| {
        [(WIDTH - right * SIDE) / 2.0 + places[node][0] * SIDE, MARGIN + places[node][1] * SIDE]
    };
    let height = 2.0 * MARGIN + bottom * SIDE;
    let radius = (90.0 / (network.nodes.len() as f64).sqrt()).clamp(3.0, 13.0);
    let mut svg = format!(
        "<svg viewBox='0 0 {WIDTH} {:.0}' width='{WIDTH}' role='img' font-size='13' font-family='sans-serif'>\n",
        height + LEGEND_HEIGHT
    );
    let mut links: Vec<_> = network.link_ids().collect();
    links.sort_by(|&a, &b| total.link_load(a).total_cmp(&total.link_load(b)));
    for link in links {
        let ([[x1, y1], [x2, y2]], load) = (network.links[link].ends.map(at), total.link_load(link));
        let share = (load / scale.load).min(1.0);
        svg += &format!(
            "<line x1='{x1:.1}' y1='{y1:.1}' x2='{x2:.1}' y2='{y2:.1}' stroke='{}' stroke-width='{:.1}'>\
             <title>{load:.4} objects for each request on {}</title></line>\n",
            colour(LOAD, share.sqrt()),
            1.0 + radius / 2.0 * share,
            encode_text(&network.link_name(link)),
        );
    }
    let is_named = |node: NodeId| network.nodes[node].role != Role::Consumer;
    let has_names = network.node_ids().filter(|&node| is_named(node)).count() <= MAX_NAMES;
    for node in network.node_ids() {
        svg += &mark(run, node, at(node), radius, scale);
    }
    for id in network.node_ids().filter(|&node| has_names && is_named(node)) {
        let ([x, y], node) = (at(id), &network.nodes[id]);
        let name: String = node.label.as_ref().unwrap_or(&node.name).chars().take(MAX_NAME_LETTERS).collect();
        svg += &format!(
            "<text x='{x:.1}' y='{:.1}' text-anchor='middle' stroke='#fff' stroke-width='3' paint-order='stroke' \
             pointer-events='none'>{}</text>\n",
            y - radius - 3.0,
            encode_text(&name)
        );
    }
    Svg::from_escaped(svg + &legend(height, scale) + "</svg>\n")
}

fn mark(run: &Run<'_>, id: NodeId, [x, y]: [f64; 2], radius: f64, scale: &Scale) -> String {
    let (node, total) = (&run.network.nodes[id], &run.summary.total);
    let (counts, mut about) = (total.nodes[id], node.name.clone());
    if node.role == Role::Origin {
        about += &format!(": the origin of {}% of requests", percent(counts.origin_requests, total.requests));
        let (left, top, side) = (x - radius * 0.7, y - radius * 0.7, radius * 1.4);
        return format!(
            "<rect x='{left:.1}' y='{top:.1}' width='{side:.1}' height='{side:.1}'><title>{}</title></rect>\n",
            encode_text(&about)
        );
    }
    if counts.requests > 0 {
        let [asked, hits] = [counts.requests, counts.hits].map(|count| percent(count, total.requests));
        about += &format!(": {} objects, asked {asked}% of all requests, answered {hits}%", node.capacity());
    }
    let (radius, fill) = match node.role {
        _ if node.cache > 0 => {
            (radius, colour(HITS, (counts.hits as f64 / total.requests as f64 / scale.hits).sqrt()))
        }
        Role::Consumer => (radius * 0.35, "#3a9a5c".into()),
        _ => (radius * 0.45, "#fff".into()),
    };
    format!(
        "<circle cx='{x:.1}' cy='{y:.1}' r='{radius:.1}' fill='{fill}' stroke='#445' stroke-width='0.7'>\
         <title>{}</title></circle>\n",
        encode_text(&about)
    )
}

fn legend(top: f64, scale: &Scale) -> String {
    const STEPS: u32 = 20;
    let ramp = |left: f64, title: &str, most: String, shade: &dyn Fn(f64) -> String| {
        let step = |at: u32| {
            let (x, fill) = (left + f64::from(at) * 11.0, shade(f64::from(at) / f64::from(STEPS)));
            format!("<rect x='{x}' y='{:.0}' width='12' height='12' fill='{fill}'/>", top + 22.0)
        };
        let (steps, [above, below]) = ((0..=STEPS).map(step).collect::<String>(), [top + 14.0, top + 50.0]);
        format!(
            "<text x='{left}' y='{above:.0}'>{title}</text>{steps}<text x='{left}' y='{below:.0}'>0</text>\
             <text x='{}' y='{below:.0}' text-anchor='end'>{most}</text>\n",
            left + 232.0
        )
    };
    let hits =
        ramp(40.0, "Requests that a cache answers", format!("{:.2}% of all", scale.hits * 100.0), &|share| {
            colour(HITS, share.sqrt())
        });
    let load = ramp(330.0, "A link's load", format!("{:.3} or more", scale.load), &|share| {
        colour(LOAD, share.sqrt())
    });
    let key = |row: f64, shape: &str, name: &str| {
        format!(
            "<g transform='translate(650 {:.0})'>{shape}<text x='14' y='4'>{name}</text></g>",
            top + 10.0 + 18.0 * row
        )
    };
    let keys = [
        key(0.0, "<rect x='-5' y='-5' width='10' height='10'/>", "Origin"),
        key(1.0, "<circle r='4' fill='#3a9a5c' stroke='#445'/>", "Consumer"),
        key(2.0, "<circle r='4' fill='#fff' stroke='#445'/>", "Router with no cache"),
    ];
    hits + &load + &keys.concat()
}
