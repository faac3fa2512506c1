//! A two-socket server with a card, which only exists as files.

use std::os::unix::fs::symlink;

use super::*;
use crate::runtime::plan::plan;

const CARD: &str = "sys/bus/pci/devices/0000:3b:00.0";
const PAGES: &str = "sys/devices/system/node/node0/hugepages/hugepages-2048kB/nr_hugepages";

struct Server(tempfile::TempDir);

impl Server {
    fn put(&self, path: &str, text: &str) {
        let path = self.0.path().join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }

    fn link(&self, path: &str, to: &str) {
        self.put(path, "");
        self.put(&format!("{to}/uevent"), "");
        std::fs::remove_file(self.0.path().join(path)).unwrap();
        symlink(self.0.path().join(to), self.0.path().join(path)).unwrap();
    }

    /// Everything but `ok`, as its subject, its verdict and its remedy.
    fn complaints(&self, threads: &str) -> Vec<String> {
        let text =
            format!("[threads]\nworkers = 2\n{threads}\n[[dpdk.port]]\ndevice = '3B:00.0'\nmtu = 9000");
        self.complaints_of(&text)
    }

    fn complaints_of(&self, text: &str) -> Vec<String> {
        let (mut config, machine): (Config, _) =
            (crate::config::from_toml(text.as_bytes()).unwrap(), Machine { root: self.0.path().into() });
        let service = Service::running(&machine, "/etc/h2c/h2c.toml".as_ref());
        service.iter().for_each(|service| service.resolve(&mut config));
        let plan = plan(&config.threads, &[], &(0..16).collect::<Vec<_>>()).unwrap();
        let findings = examine(&machine, &config, &plan, service.as_ref()).into_iter();
        findings
            .filter_map(|finding| {
                Some(format!("{} {:?}: {}", finding.subject, finding.verdict, finding.remedy?))
            })
            .collect()
    }
}

#[test]
fn following_each_remedy_leaves_no_complaint() {
    let server = Server(tempfile::tempdir().unwrap());
    server.put("sys/devices/system/node/online", "0-1");
    server.put("sys/devices/system/node/node0/cpulist", "0-3,8-11");
    server.put("sys/devices/system/node/node1/cpulist", "4-7,12-15");
    server.put("sys/devices/system/cpu/online", "0-15");
    (0..16).for_each(|core| {
        server.put(
            &format!("sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list"),
            &format!("{},{}", core % 8, core % 8 + 8),
        )
    });
    server
        .put("proc/self/limits", "Max locked memory         8388608              8388608              bytes");
    server.put(&format!("{CARD}/numa_node"), "0");
    server.link(&format!("{CARD}/driver"), "sys/bus/pci/drivers/ixgbe");
    let complaints = server.complaints("");
    assert_eq!(complaints[0], "huge pages Problem: sudo hugepages/reserve 384MiB --node 0");
    assert!(
        complaints[1].starts_with("memlock Advice")
            && complaints[3].starts_with("IOMMU Problem: turn on VT-d")
    );
    assert_eq!((&complaints[2][..], complaints.len()), ("NUMA Advice: set threads.cores = [3, 2, 1]", 4));

    server.put(PAGES, "192");
    server
        .put("proc/self/limits", "Max locked memory         unlimited            unlimited            bytes");
    server.link(&format!("{CARD}/iommu_group"), "sys/kernel/iommu_groups/7");
    server.put("sys/kernel/iommu_groups/7/devices/0000:3b:00.1", "");
    server.link("sys/bus/pci/devices/0000:3b:00.1/driver", "sys/bus/pci/drivers/ixgbe");
    let expected = [
        "cores Advice: set threads.cores = [3, 2, 1]",
        "IOMMU Problem: sudo scripts/bind-nic 0000:3b:00.0 0000:3b:00.1, or move the card to another slot",
        "VFIO Problem: sudo scripts/bind-nic 0000:3b:00.0",
    ];
    assert_eq!(server.complaints("cores = [3, 2, 11]"), expected);

    for function in [0, 1] {
        let driver = format!("sys/bus/pci/devices/0000:3b:00.{function}/driver");
        std::fs::remove_file(server.0.path().join(&driver)).unwrap();
        server.link(&driver, "sys/bus/pci/drivers/vfio-pci");
    }
    server.put("dev/vfio/7", "");
    assert_eq!(server.complaints("cores = [3, 2, 1]"), [""; 0]);
}

#[test]
fn a_card_under_vfio_still_has_its_driver_and_firmware_checked() {
    let server = Server(tempfile::tempdir().unwrap());
    let drivers = "usr/lib/x86_64-linux-gnu/dpdk/pmds-23.0";
    let about_driver =
        || server.complaints("").into_iter().find(|line| line.starts_with("driver")).unwrap_or_default();
    server.link(&format!("{CARD}/driver"), "sys/bus/pci/drivers/vfio-pci");
    server.put(&format!("{CARD}/modalias"), "pci:v00008086d0000159Bsv00008086sd00000003bc02sc00i00");
    server.put("proc/sys/kernel/osrelease", "6.1");
    let aliases = "alias pci:v*d*sv*sd*bc0Csc03i30* xhci_pci\nalias pci:v00008086d0000159Bsv*sd*bc*sc*i* ice";
    server.put("lib/modules/6.1/modules.alias", aliases);
    server.put(&format!("{drivers}/librte_net_i40e.so.23"), "");
    assert_eq!(about_driver(), "driver Problem: sudo apt-get install librte-net-ice23");
    server.put(&format!("{drivers}/librte_net_ice.so.23"), "");
    assert!(about_driver().contains("firmware-misc-nonfree"));
    server.put("lib/firmware/intel/ice/ddp/ice.pkg", "");
    assert_eq!(about_driver(), "");
}

#[test]
fn a_store_is_judged_as_the_service_would_find_it() {
    let server = Server(tempfile::tempdir().unwrap());
    server.put("lib/systemd/system/h2c.service", include_str!("../../systemd/h2c.service"));
    let complaints = |path: &str, subjects: &[&str]| {
        let all = server.complaints_of(&format!("[[ssd.drive]]\npath = '{path}'")).into_iter();
        all.filter(|line| subjects.iter().any(|subject| line.starts_with(subject))).collect::<String>()
    };
    assert_eq!(complaints("no-such-cache.ssd", &["service", "drive"]), "");
    assert!(complaints("/srv/ndn/cache.ssd", &["service"]).ends_with("add ReadWritePaths=\"/srv/ndn\""));
    server.put("etc/systemd/system/h2c.service.d/override.conf", "[Service]\nReadWritePaths=-/srv /var/tmp");
    assert_eq!(complaints("/srv/ndn/cache.ssd", &["service"]), "");
    assert!(complaints("/var/tmp/cache.ssd", &["service"]).contains("PrivateTmp=no"));
}
