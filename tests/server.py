"""An emulated server with an IOMMU, PCI cards and an NVMe drive, from Debian's packages and with no KVM."""

import json
import os
import re
import shutil
import socket
import subprocess
from pathlib import Path

from conftest import H2C, H2C_DPDK, eventually, run

PARTS = Path(__file__).parent.parent / "target" / "guest"
MODULES = [
    "vfio-pci",
    "vfio_iommu_type1",
    "nvme",
    "tun",
    "sch_multiq",
    "sch_ingress",
    "cls_flower",
    "act_skbedit",
    "uio_pci_generic",
]
DRIVERS = ["net_e1000", "net_virtio", "net_vmxnet3", "net_tap", "bus_pci", "bus_vdev", "mempool_ring"]
VIRTIO = "virtio-net-pci,disable-legacy=on,iommu_platform=on,ats=on,mq=on,vectors=12,rss=on,host_mtu=9000"
# A card's slot is also its subnet: in slot 2 the host is 10.9.2.1, and the router 10.9.2.2.
CARDS = {"e1000e": (2, "e1000e"), "virtio": (3, VIRTIO), "vmxnet3": (4, "vmxnet3")}
INIT = """#!/bin/busybox sh
/bin/busybox --install -s /bin
mount -t proc none /proc; mount -t sysfs none /sys; mount -t devtmpfs none /dev
mkdir -p /dev/hugepages /run/nfd; mount -t hugetlbfs none /dev/hugepages
for module in /modules/*; do insmod $module; done
ip link set lo up; echo 300 >/proc/sys/vm/nr_hugepages
until [ -b /dev/nvme0n1 ]; do sleep 0.1; done
stty -echo; echo GUEST-IS-UP
while IFS= read -r line; do printf '%s\\n' "$line"; done | sh
"""


def address_of(card):
    return f"0000:00:{CARDS[card][0]:02x}.0"


def make_initrd(lab):
    root, version = lab.path("root"), next((PARTS / "lib/modules").iterdir()).name
    for name in ["bin", "dev", "proc", "sys", "run", "tmp", "var", "modules"]:
        (root / name).mkdir(parents=True)
    (root / "var/run").symlink_to("../run")
    shutil.copy(PARTS / "bin/busybox", root / "bin")
    # Without DPDK's libraries, commands such as `status` start much sooner.
    for name, binary in [("h2c", H2C), ("h2c-dpdk", H2C_DPDK)]:
        run("strip", "-o", root / "bin" / name, binary)
    directory = next(Path("/usr/lib/x86_64-linux-gnu/dpdk").glob("pmds-*"))
    drivers = [next(directory.glob(f"librte_{name}.so.*.*")) for name in DRIVERS]
    libraries = re.findall(r"(/\S+\.so\S*) \(", run("ldd", H2C_DPDK, *drivers).stdout)
    for path in map(Path, [*drivers, *set(libraries)]):
        # One file under each of its names, so that a driver which is also a library is loaded once.
        real, link = (root / each.relative_to("/") for each in (path.resolve(), path))
        for parent in (real.parent, link.parent):
            parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, real)
        if link != real:
            link.symlink_to(path.resolve())
    listed = run("modprobe", "-a", "-d", PARTS, "-S", version, "--show-depends", *MODULES).stdout
    for number, module in enumerate(dict.fromkeys(re.findall(r"insmod (\S+)", listed))):
        shutil.copy(module, root / "modules" / f"{number:02}-{Path(module).name}")
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    run("sh", "-c", "find . | cpio -o -H newc --quiet >../initrd", cwd=root)
    return lab.dir / "initrd"


class Machine:
    """QEMU in a network namespace of its own, with a tap for each card and a shell on its serial port."""

    def __init__(self, lab):
        self.lab, self.host, self.serial, self.process = lab, lab.namespaces(1500)[0], 0, None
        for card, (slot, _) in CARDS.items():
            run(*self.host, "ip", "tuntap", "add", card, "mode", "tap", *["multi_queue"] * (card == "virtio"))
            run(*self.host, "ip", "address", "add", f"10.9.{slot}.1/24", "dev", card)
            run(*self.host, "ip", "link", "set", card, "mtu", 9000, "gso_max_segs", 1, "up")

    def start(self, *flags, cards=CARDS, iommu_bits=39):
        self.monitor = self.lab.path("monitor")
        command = [PARTS / "usr/bin/qemu-system-x86_64", "-accel", "tcg", "-M", "q35,kernel-irqchip=split"]
        command += ["-cpu", "max", "-nodefaults", "-display", "none", "-serial", "stdio"]
        command += ["-monitor", f"unix:{self.monitor},server,nowait"]
        for firmware in ["usr/share/qemu", "usr/share/seabios"]:
            command += ["-L", PARTS / firmware]
        if iommu_bits:
            command += ["-device", f"intel-iommu,intremap=on,device-iotlb=on,aw-bits={iommu_bits}"]
        for card in cards:
            slot, device = CARDS[card]
            queues = ",queues=4" if card == "virtio" else ""
            command += [
                "-netdev",
                f"tap,id=to-{card},ifname={card},script=no,downscript=no,vhost=off{queues}",
            ]
            command += ["-device", f"{device},id={card},netdev=to-{card},addr={slot},romfile="]
        env = {**os.environ, "QEMU_MODULE_DIR": str(PARTS / "usr/lib/x86_64-linux-gnu/qemu")}
        # QEMU's own warnings go to pytest, so that they cannot land inside a command's output.
        self.process = self.lab.spawn(
            *self.host, *command, *flags, stdin=subprocess.PIPE, stderr=None, env=env
        )
        self.await_text("GUEST-IS-UP", 600)

    @property
    def console(self):
        return self.process.log.read_text(errors="replace")

    def await_text(self, text, seconds):
        eventually(lambda: text in self.console or self.process.poll() is not None, seconds, 0.1)
        assert text in self.console, self.console[-5000:]

    def sh(self, script, check=True, seconds=180):
        self.serial += 1
        start, end = f"<{self.serial}<", f">{self.serial}>"
        self.process.stdin.write(
            f"echo '{start}'; {{ {script}\n}} </dev/null 2>&1; echo \"=$?{end}\"\n".encode()
        )
        self.process.stdin.flush()
        self.await_text(end, seconds)
        output, status = self.console.split(f"{start}\n")[1].split(end)[0].rsplit("=", 1)
        assert not check or status == "0", f"{script}: {output}"
        return output

    def set_link(self, card, state):
        with socket.socket(socket.AF_UNIX) as monitor:
            monitor.connect(str(self.monitor))
            monitor.sendall(f"set_link {card} {state}\n".encode())
            said = b""
            while said.count(b"(qemu)") < 2:
                said += monitor.recv(4096)

    def kill(self):
        self.process.kill()
        self.process.wait()


class Server(Machine):
    """With BusyBox for a system, so that it boots in seconds."""

    def __init__(self, lab):
        super().__init__(lab)
        self.initrd, self.drive = make_initrd(lab), lab.write("img", "")
        os.truncate(self.drive, 128 << 20)
        for slot, _ in CARDS.values():
            lab.spawn(*self.host, H2C, "gen", "producer", "--listen", f"10.9.{slot}.1:6363")

    def boot(self, iommu_bits=39):
        options = "intel_iommu=on" if iommu_bits else ""
        flags = ["-m", 2048, "-smp", 2, "-no-reboot", "-initrd", self.initrd]
        flags += ["-kernel", *(PARTS / "boot").glob("vmlinuz-*")]
        flags += ["-append", f"console=ttyS0 loglevel=0 panic=-1 mitigations=off {options}"]
        flags += [
            "-drive",
            f"file={self.drive},if=none,id=drive,format=raw",
            "-device",
            "nvme,drive=drive,serial=1,addr=8",
        ]
        self.start(*flags, iommu_bits=iommu_bits)
        # Debian's kernel has no VFIO without an IOMMU.
        driver = "vfio-pci" if iommu_bits else "uio_pci_generic"
        for card in CARDS:
            self.sh(f"echo {driver} >/sys/bus/pci/devices/{address_of(card)}/driver_override")
            self.bind(card)

    def bind(self, card):
        self.sh(f"echo {address_of(card)} >/sys/bus/pci/drivers_probe")

    def run_router(self, config, *flags):
        self.sh(f"cat >/h2c.toml <<'END'\n{config}\nEND")
        self.sh(f"h2c-dpdk run --config /h2c.toml {' '.join(flags)} >/log 2>&1 & router=$!")
        self.sh("until grep -qs NDN_CLIENT /log; do kill -0 $router || break; sleep 0.2; done")
        self.sh("cat /log; kill -0 $router")

    def serve(self, card, threads="workers = 2", mtu=9000):
        slot = CARDS[card][0]
        port = f'[[dpdk.port]]\ndevice = "{address_of(card)}"\nmtu = {mtu}\naddresses = ["10.9.{slot}.2/24"]'
        route = f"--route /=udp://10.9.{slot}.1:6363"
        self.run_router(f"[threads]\npin = false\n{threads}\n{port}", "--dram 4MiB --ssd /dev/nvme0n1", route)
        self.await_port(is_up=True)

    def stop_router(self):
        """Its log."""
        return self.sh("kill $router; wait $router; status=$?; cat /log; rm /log; [ $status = 0 ]")

    def status(self):
        return json.loads(self.sh("h2c status --json"))

    def await_port(self, **wanted):
        eventually(lambda: wanted.items() <= self.status()["ports"][0].items(), 90, 0.2)

    def consumer(self, card, *flags):
        target = ["--connect", f"udp://10.9.{CARDS[card][0]}.2:6363", "--object-size", "32KiB"]
        return [
            *self.host,
            H2C,
            "gen",
            "consumer",
            *target,
            "--window",
            16,
            "--lifetime",
            "20s",
            "--verify",
            *flags,
        ]

    def scan(self, card, objects, *flags):
        """How many Data arrive. Every byte is checked."""
        command = self.consumer(card, "--workload", "scan", "--objects", objects, "--json", *flags)
        result = json.loads(run(*command, check=False, seconds=300).stdout)
        assert result["wrong"] == 0
        return result["data"]
