//! `h2c route`.

use std::collections::HashMap;

use anyhow::{Result, ensure};
use h2c_core::faces::FaceId;
use h2c_io::units::Period;
use h2c_tools::report::table::Table;
use h2c_wire::mgmt as codec;
use h2c_wire::mgmt::Parameters;
use h2c_wire::uri::Uri;

use super::{Manage, face};
use crate::config::Prefix;
use crate::mgmt::client::Client;
use crate::mgmt::records;
use crate::mgmt::records::{Face, Route};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manage: Manage,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the routes. This is the default.
    List,
    /// Add or change a route. It lasts until the router stops; put lasting ones in the config file.
    Add {
        /// Such as /video or ccnx:/video.
        prefix: Prefix,
        /// A face id, or an address such as udp://HOST:PORT, whose face is created if need be.
        via: String,
        #[arg(long, default_value_t = 0)]
        cost: u64,
        #[arg(long, default_value_t = codec::ORIGIN_STATIC)]
        origin: u64,
        /// Keep longer prefixes from inheriting this route.
        #[arg(long)]
        no_inherit: bool,
        /// Keep this prefix and longer ones from inheriting shorter ones' routes.
        #[arg(long)]
        capture: bool,
        /// Remove the route after this long.
        #[arg(long, value_name = "TIME")]
        expires: Option<Period>,
    },
    /// Remove a route.
    Remove {
        prefix: Prefix,
        /// A face id or a remote address.
        via: String,
        /// [default: every origin]
        #[arg(long)]
        origin: Option<u64>,
    },
}

fn list(client: &mut Client) -> Result<Vec<Route>> {
    let (ndn, ccnx) = (client.dataset("rib/list")?, client.dataset_if_known("h2c/ccnx-routes")?);
    let mut routes = records::routes(&[ndn, ccnx.unwrap_or_default()].concat());
    routes.retain(|route| route.face != u64::from(FaceId::MANAGEMENT));
    Ok(routes)
}

pub fn run(Args { manage, command }: Args) -> Result<()> {
    let client = &mut manage.client()?;
    match command.unwrap_or(Command::List) {
        Command::List => {
            let routes = list(client)?;
            manage.print(&routes, table(&routes, &face::list(client)?))
        }
        Command::Add { prefix, via, cost, origin, no_inherit, capture, expires } => {
            let face = if via.parse::<u64>().is_ok() {
                face::find(client, &via)?.id
            } else {
                face::create(client, &via, Default::default())?
            };
            let parameters = Parameters::named(&prefix.0)
                .with(codec::FACE_ID, face)
                .with(codec::ORIGIN, origin)
                .with(codec::COST, cost)
                .with(
                    codec::FLAGS,
                    u64::from(!no_inherit) * codec::ROUTE_CHILD_INHERIT
                        + u64::from(capture) * codec::ROUTE_CAPTURE,
                )
                .with(codec::EXPIRATION_PERIOD, expires.map(Period::ms));
            let added = client.command("rib/register", &parameters)?;
            let route = Route::new(added.name(), |field| added.number(field));
            manage.print(&route, table(std::slice::from_ref(&route), &face::list(client)?))
        }
        Command::Remove { prefix, via, origin } => {
            let (face, uri) = (face::find(client, &via)?.id, Uri(&prefix.0).to_string());
            let mut routes = list(client)?;
            routes.retain(|route| {
                route.prefix == uri
                    && route.face == face
                    && origin.is_none_or(|origin| origin == route.origin)
            });
            ensure!(
                !routes.is_empty(),
                "there is no such route for {uri} on face {face}; `h2c route list` shows them"
            );
            for route in &routes {
                client.command(
                    "rib/unregister",
                    &Parameters::named(&prefix.0)
                        .with(codec::FACE_ID, face)
                        .with(codec::ORIGIN, route.origin),
                )?;
            }
            manage.print(&routes, format_args!("removed {uri} from face {face}"))
        }
    }
}

fn table(routes: &[Route], faces: &[Face]) -> Table {
    let addresses: HashMap<_, _> = faces.iter().map(|face| (face.id, &face.remote[..])).collect();
    let mut table = Table::new(&["PREFIX", "FACE", "ADDRESS", "ORIGIN", "COST", "FLAGS", "EXPIRES"]);
    for route in routes {
        let flags = [route.child_inherit.then_some("inherit"), route.capture.then_some("capture")];
        let flags = flags.into_iter().flatten().collect::<Vec<_>>().join(",");
        let expires = route.expires_in_ms.map_or("never".into(), |ms| format!("in {}s", ms.div_ceil(1000)));
        table.row(&[
            &route.prefix,
            &route.face,
            addresses.get(&route.face).unwrap_or(&""),
            &route.origin,
            &route.cost,
            &flags,
            &expires,
        ]);
    }
    table.within(super::columns())
}
