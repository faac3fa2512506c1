//! With the `dpdk` feature, compiles the C shim against the system's libdpdk.

fn main() {
    println!("cargo::rerun-if-changed=ffi");
    #[cfg(feature = "dpdk")]
    dpdk();
}

#[cfg(feature = "dpdk")]
fn dpdk() {
    let mut config = pkg_config::Config::new();
    config.atleast_version("22.11");
    let missing = |error| -> ! {
        panic!(
            "the dpdk feature needs libdpdk 22.11 or later (on Debian: apt-get install libdpdk-dev)\n{error}"
        )
    };
    let library = config.cargo_metadata(false).probe("libdpdk").unwrap_or_else(|error| missing(error));
    let mut build = cc::Build::new();
    build
        .files(["burst", "pools", "port", "steering", "xdp"].map(|name| format!("ffi/{name}.c")))
        .includes(&library.include_paths)
        .flags(["-include", "rte_config.h"])
        .opt_level(2);
    // `rte_dev_dma_map` is still marked experimental.
    build.define("ALLOW_EXPERIMENTAL_API", None);
    if std::env::var("CARGO_CFG_TARGET_ARCH").is_ok_and(|arch| arch == "x86_64") {
        // DPDK's inline functions assume SSE4.2.
        build.flag("-march=corei7");
    }
    build.compile("h2c_dpdk");
    // The libraries must follow the shim on the linker's command line.
    config.cargo_metadata(true).probe("libdpdk").unwrap_or_else(|error| missing(error));
    // Debian's libdpdk-dev brings it, for the AF_XDP driver.
    pkg_config::Config::new()
        .atleast_version("0.7")
        .probe("libbpf")
        .expect("the dpdk feature needs libbpf-dev");
}
