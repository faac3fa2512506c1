//! `h2c net emulate`.

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    map: super::map::Args,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    args.map.demand(&args.map.read()?)?;
    anyhow::bail!("this command is not built yet")
}
