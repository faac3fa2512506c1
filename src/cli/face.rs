//! `h2c face`.

use anyhow::{Context, Result, ensure};
use h2c_core::faces::FaceId;
use h2c_io::face::address::Remote;
use h2c_io::face::card::device_name;
use h2c_tools::report::table::Table;
use h2c_tools::traffic::commands::accepted;
use h2c_wire::mgmt::{
    FACE_ID, FACE_PERSISTENCY, FACE_RELIABILITY, FLAGS, LOCAL_URI, MASK, MTU, Parameters, URI,
};
use serde_json::json;

use super::Manage;
use crate::mgmt::client::Client;
use crate::mgmt::face_info::Persistency;
use crate::mgmt::records;
use crate::mgmt::records::Face;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    manage: Manage,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the faces. This is the default.
    List,
    /// Create a face, or change the one that exists.
    #[command(visible_alias = "add")]
    Create {
        /// udp://HOST:PORT, tcp://HOST:PORT or ether://[MAC].
        remote: String,
        #[command(flatten)]
        settings: Settings,
    },
    /// Close a face and remove its routes.
    #[command(visible_alias = "remove")]
    Destroy {
        /// Its id or its remote address.
        face: String,
    },
}

#[derive(Default, clap::Args)]
pub struct Settings {
    /// [default: persistent]
    #[arg(long)]
    persistency: Option<Persistency>,
    /// Fragment packets larger than this.
    #[arg(long, value_name = "BYTES")]
    mtu: Option<u64>,
    /// Send each frame again until the peer acknowledges it: on or off [default: off]
    #[arg(long, value_name = "SWITCH", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    reliability: Option<bool>,
    /// For Ethernet, the kernel's interface or the DPDK port to use, such as eth0.
    #[arg(long, value_name = "NAME")]
    port: Option<String>,
}

pub fn list(client: &mut Client) -> Result<Vec<Face>> {
    Ok(records::faces(&client.dataset("faces/list")?))
}

/// The router's own spelling. An interface that is unknown here is left to the router, which may be in a container.
fn canonical(text: &str) -> Result<String> {
    Remote::resolve(text).map(|remote| remote.to_string()).or_else(|error| {
        let zoned = text.split_once('%').and_then(|(start, rest)| Some((start, rest.rsplit_once(']')?)));
        let Some((start, (zone, end))) = zoned else { return Err(error) };
        Ok(Remote::resolve(&format!("{start}]{end}"))?.to_string().replace(']', &format!("%{zone}]")))
    })
}

/// The face with this id or remote address.
pub fn find(client: &mut Client, text: &str) -> Result<Face> {
    let remote = text.parse::<u64>().is_err().then(|| canonical(text)).transpose()?;
    let found = list(client)?
        .into_iter()
        .find(|face| text.parse() == Ok(face.id) || remote.as_ref() == Some(&face.remote));
    found.with_context(|| format!("there is no face {text:?}; `h2c face list` shows them"))
}

/// The id of the face to `remote`, made if need be. One that the peer opened is kept from expiring.
pub fn create(
    client: &mut Client,
    remote: &str,
    Settings { persistency, mtu, reliability, port }: Settings,
) -> Result<u64> {
    let settings = Parameters::default()
        .with(FACE_PERSISTENCY, persistency.map(|persistency| persistency as u64))
        .with(MTU, mtu)
        .with(FLAGS, reliability.map(|is_on| u64::from(is_on) * FACE_RELIABILITY))
        .with(MASK, reliability.map(|_| FACE_RELIABILITY));
    let mut wanted = settings.clone().with_bytes(URI, canonical(remote)?);
    if let Some(port) = port {
        wanted =
            wanted.with_bytes(LOCAL_URI, format!("dev://{}", device_name(port.trim_start_matches("dev://"))));
    }
    let response = client.try_command("faces/create", &wanted)?;
    let face = if response.code == 409 {
        let was_on_demand = response.body.number(FACE_PERSISTENCY) == Some(Persistency::OnDemand as u64);
        let kept = (was_on_demand && persistency.is_none()).then_some(Persistency::Persistent as u64);
        client.command(
            "faces/update",
            &settings.with(FACE_ID, response.body.number(FACE_ID)).with(FACE_PERSISTENCY, kept),
        )?
    } else {
        accepted(response)?
    };
    face.number(FACE_ID).context("the router's response names no face")
}

pub fn run(Args { manage, command }: Args) -> Result<()> {
    let client = &mut manage.client()?;
    match command.unwrap_or(Command::List) {
        Command::List => {
            let faces = list(client)?;
            manage.print(&faces, table(&faces))
        }
        Command::Create { remote, settings } => {
            let id = create(client, &remote, settings)?;
            let face = find(client, &id.to_string())?;
            manage.print(&face, table(std::slice::from_ref(&face)))
        }
        Command::Destroy { face } => {
            let id = find(client, &face)?.id;
            ensure!(id >= FaceId::FIRST.0.into(), "face {id} is built in, and cannot be destroyed");
            client.command("faces/destroy", &Parameters::default().with(FACE_ID, id))?;
            manage.print(&json!({ "id": id }), format_args!("destroyed face {id}"))
        }
    }
}

fn table(faces: &[Face]) -> Table {
    let mut table =
        Table::new(&["ID", "REMOTE, then LOCAL", "PERSISTENCY", "MTU", "IN (I/D/N)", "OUT (I/D/N)"]);
    for face in faces {
        let [received, sent] = [&face.received, &face.sent]
            .map(|traffic| format!("{}/{}/{}", traffic.interests, traffic.data, traffic.nacks));
        let persistency = face
            .persistency
            .map_or("unknown", |persistency| ["persistent", "on-demand", "permanent"][persistency as usize]);
        let persistency = format!("{persistency}{}", if face.reliability { ", reliable" } else { "" });
        let mtu = face.mtu.map(|mtu| mtu.to_string()).unwrap_or_default();
        table.row(&[&face.id, &face.remote, &persistency, &mtu, &received, &sent]);
        if face.local != face.remote {
            table.row(&[&"", &face.local]);
        }
    }
    table.within(super::columns())
}
