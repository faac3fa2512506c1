//! PCI cards: their IOMMU groups, VFIO, DPDK's driver for them and its firmware.

use h2c_io::face::card::{DpdkPort, UIO_DRIVERS};
use h2c_tools::report::shell_word;
use nix::unistd::{AccessFlags, access};

use super::Checks;

/// A kernel driver, and DPDK's for the same cards.
const DRIVERS: [(&str, &str); 17] = [
    ("bnxt_en", "bnxt"),
    ("e1000", "e1000"),
    ("e1000e", "e1000"),
    ("ena", "ena"),
    ("i40e", "i40e"),
    ("iavf", "iavf"),
    ("ice", "ice"),
    ("igb", "e1000"),
    ("igbvf", "e1000"),
    ("igc", "igc"),
    ("ixgbe", "ixgbe"),
    ("ixgbevf", "ixgbe"),
    ("mlx4_core", "mlx4"),
    ("mlx5_core", "mlx5"),
    ("qede", "qede"),
    ("virtio_pci", "virtio"),
    ("vmxnet3", "vmxnet3"),
];
const LIBRARIES: [&str; 5] = [
    "usr/lib/x86_64-linux-gnu",
    "usr/lib/aarch64-linux-gnu",
    "usr/lib64",
    "usr/local/lib/x86_64-linux-gnu",
    "usr/local/lib64",
];
const ICE_FIRMWARE: [&str; 2] =
    ["lib/firmware/updates/intel/ice/ddp/ice.pkg", "lib/firmware/intel/ice/ddp/ice.pkg"];
/// A larger cache may not fit below 39 bits beside DPDK's own memory.
const NARROW_IOMMU_BYTES: u64 = 240 << 30;

impl Checks<'_> {
    pub(super) fn card(&mut self, port: &DpdkPort) {
        let (machine, name) = (self.machine, port.name());
        let device = format!("sys/bus/pci/devices/{name}");
        if !machine.has(&device) {
            return self.problem(
                "port",
                format!("there is no PCI device {name:?}"),
                format!("{} lists the cards", machine.script("scripts/bind-nic")),
            );
        }
        self.driver(&name, &device);
        let (driver, bind) = (
            machine.link(format!("{device}/driver")),
            format!("{} {}", machine.script("scripts/bind-nic"), shell_word(&name)),
        );
        if driver.as_deref() == Some("mlx5_core") {
            let drop_in = "etc/systemd/system/h2c.service.d/kernel-ports.conf";
            if self.service.is_some() && !machine.has(drop_in) {
                let remedy = format!("copy /usr/share/h2c/systemd/kernel-ports.conf to /{drop_in}");
                return self.problem(
                    "VFIO",
                    format!("the service may not open {name}, an mlx5 card"),
                    remedy,
                );
            }
            return self.ok("VFIO", format!("{name} keeps its kernel driver, as mlx5 should"));
        }
        if driver.as_deref().is_some_and(|driver| UIO_DRIVERS.contains(&driver)) {
            return self.no_iommu(&name);
        }
        let Some(group) = machine.link(format!("{device}/iommu_group")) else {
            let remedy = "turn on VT-d or AMD-Vi in the firmware, add intel_iommu=on iommu=pt to the kernel's command line, and reboot";
            let remedy = format!("{remedy}. If there is none, as in most clouds: {bind} --no-iommu");
            return self.problem("IOMMU", format!("{name} is in no IOMMU group"), remedy);
        };
        let node = if machine.text(format!("{device}/iommu_group/name")).as_deref() == Some("vfio-noiommu") {
            self.no_iommu(&name);
            format!("dev/vfio/noiommu-{group}")
        } else {
            self.iommu(&name, &device, &group, &bind);
            format!("dev/vfio/{group}")
        };
        if driver.as_deref() != Some("vfio-pci") {
            self.problem(
                "VFIO",
                format!("{name} is bound to {}, not vfio-pci", driver.as_deref().unwrap_or("no driver")),
                bind,
            );
        } else if let Err(error) = access(&machine.root.join(&node), AccessFlags::R_OK | AccessFlags::W_OK) {
            self.problem(
                "VFIO",
                format!("this user cannot open /{node}: {}", error.desc()),
                format!("{bind} gives it to the user h2c"),
            );
        } else {
            self.ok("VFIO", format!("{name} is bound to vfio-pci"));
        }
    }

    fn iommu(&mut self, name: &str, device: &str, group: &str, bind: &str) {
        let machine = self.machine;
        let is_in_the_way = |other: &String| {
            let driver = machine.link(format!("sys/bus/pci/devices/{other}/driver"));
            other != name
                && driver.is_some_and(|driver| !["vfio-pci", "pcieport", "pci-stub"].contains(&&driver[..]))
        };
        let abilities = machine.text(format!("{device}/iommu/intel-iommu/cap"));
        let bits =
            abilities.and_then(|hex| u64::from_str_radix(&hex, 16).ok()).map(|cap| (cap >> 16 & 0x3f) + 1);
        match machine.list(format!("{device}/iommu_group/devices")).into_iter().find(is_in_the_way) {
            Some(other) => self.problem(
                "IOMMU",
                format!("{name} shares group {group} with {other}, which the kernel drives"),
                format!("{bind} {other}, or move the card to another slot"),
            ),
            None if bits.is_some_and(|bits| {
                bits < 39 || (bits < 47 && self.config.cache.dram.0 > NARROW_IOMMU_BYTES)
            }) =>
            {
                self.advise(
                    "IOMMU",
                    format!(
                        "its {} bits may not reach the cache, and then each hit is copied",
                        bits.unwrap_or(0)
                    ),
                    "lower cache.dram, or give a virtual machine an IOMMU of 48 bits",
                )
            }
            None => self.ok("IOMMU", format!("{name} is in group {group}")),
        }
    }

    fn no_iommu(&mut self, name: &str) {
        let drop_in = "etc/systemd/system/h2c.service.d/no-iommu.conf";
        if self.service.is_some() && !self.machine.has(drop_in) {
            let remedy = format!("copy /usr/share/h2c/systemd/no-iommu.conf to /{drop_in}");
            self.problem(
                "IOMMU",
                format!("{name} has none, and the service may not open such a card"),
                remedy,
            );
        } else {
            let text = format!("{name} has none, so it can reach all memory, and each hit is copied");
            self.advise("IOMMU", text, "turn one on, if the machine has it");
        }
    }

    /// The kernel's name for a card's driver, even while VFIO has the card.
    fn kernel_driver(&self, device: &str) -> Option<String> {
        let machine = self.machine;
        let bound = machine
            .link(format!("{device}/driver"))
            .filter(|driver| driver != "vfio-pci" && !UIO_DRIVERS.contains(&&driver[..]));
        let listed = || {
            let (alias, release) =
                (machine.text(format!("{device}/modalias"))?, machine.text("proc/sys/kernel/osrelease")?);
            machine.text(format!("lib/modules/{release}/modules.alias"))?.lines().find_map(|line| {
                let (pattern, module) = line.strip_prefix("alias ")?.split_once(' ')?;
                let (start, vendor) = (pattern.split('*').next()?, "pci:v00008086".len());
                (start.len() > vendor && alias.starts_with(start)).then(|| module.into())
            })
        };
        bound.or_else(listed).map(|name| name.replace('-', "_"))
    }

    fn driver(&mut self, name: &str, device: &str) {
        let (machine, Some(kernel)) = (self.machine, self.kernel_driver(device)) else { return };
        let directories = LIBRARIES.iter().flat_map(|top| {
            machine
                .list(format!("{top}/dpdk"))
                .into_iter()
                .map(move |version| (format!("{top}/dpdk/{version}"), version))
        });
        let directories: Vec<_> = directories.filter(|(_, version)| version.starts_with("pmds-")).collect();
        // With none, DPDK is static or somewhere else, and there is no telling what it has.
        let (Some((_, version)), Some((_, driver))) =
            (directories.last(), DRIVERS.iter().find(|pair| pair.0 == kernel))
        else {
            return self.ok(
                "driver",
                format!("{name} is a card of the kernel's {kernel}; DPDK's driver for it was not checked"),
            );
        };
        let library = format!("librte_net_{driver}.so");
        if !directories
            .iter()
            .any(|(directory, _)| machine.list(directory).iter().any(|file| file.starts_with(&library)))
        {
            let abi = version["pmds-".len()..].split('.').next().unwrap_or_default();
            let hyphen = if driver.ends_with(|last: char| last.is_ascii_digit()) { "-" } else { "" };
            let remedy = format!("sudo apt-get install librte-net-{driver}{hyphen}{abi}");
            self.problem("driver", format!("DPDK lacks its {driver} driver, which {name} needs"), remedy);
        } else if *driver == "ice" && !ICE_FIRMWARE.iter().any(|path| machine.has(path)) {
            let remedy = format!(
                "sudo apt-get install firmware-misc-nonfree, or unpack an ice.pkg to /{}",
                ICE_FIRMWARE[1]
            );
            self.problem("driver", format!("{name} needs ice's firmware package, uncompressed"), remedy);
        } else {
            self.ok("driver", format!("DPDK has its {driver} driver, for {name}"));
        }
    }
}
