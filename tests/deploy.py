"""docs/deploy.md, run from its own text in an emulated Debian server. `scripts/try-deploy` starts this."""

import json
import os
import re
import shlex
from pathlib import Path

from conftest import H2C, eventually, run
from server import Machine, address_of

GUIDE = (Path(__file__).parent.parent / "docs" / "deploy.md").read_text()
# What a reader puts in, and what a machine of 2 cores and 3 GiB must have less of.
OURS = {
    "0000:3b:00.0": address_of("e1000e"),
    "0000:3b:00.1": address_of("virtio"),
    "nvme-FIRST": "nvme-QEMU_NVMe_Ctrl_FIRST",
    "nvme-SECOND": "nvme-QEMU_NVMe_Ctrl_SECOND",
    "$(scripts/build-deb)": "/root/new.deb",
    "16GiB": "16MiB",
    "18GiB": "768MiB",
    '"busy"': '"sleep"',
    "--objects 10000": "--objects 20",
    "60s": "15s",
}
SHELL = """[Unit]
After=multi-user.target
[Service]
ExecStart=/root/shell
Environment=DEBIAN_FRONTEND=noninteractive TERM=dumb SYSTEMD_PAGER= HOME=/root
StandardInput=tty
TTYPath=/dev/ttyS0
KillMode=none
"""
READER = """#!/bin/sh
stty -echo; echo GUEST-IS-UP
while IFS= read -r line; do printf '%s\\n' "$line"; done | sh 2>&1 | cat -u
"""


def blocks(step, language="sh"):
    text = GUIDE.split(f"\n## {step}. ")[1].split("\n## ")[0]
    for theirs, ours in OURS.items():
        text = text.replace(theirs, ours)
    return re.findall(f"```{language}\n(.*?)```", text, re.S)


def commands(step):
    return [line for block in blocks(step) for line in block.splitlines() if not line.startswith("#")]


class Debian(Machine):
    def __init__(self, lab):
        super().__init__(lab)
        self.root, self.disks = lab.path("root"), [lab.write("img", "") for _ in range(3)]
        sources = [
            path for path in Path("/etc/apt").rglob("*") if path.name in ("sources.list", "debian.sources")
        ]
        packages = "systemd-sysv,udev,dbus,linux-image-amd64,sudo,iproute2,curl,ca-certificates"
        hooks = [f"upload {os.environ[f'{age.upper()}_DEB']} /root/{age}.deb" for age in ("old", "new")]
        # The guest has no way out, and unpacks slowly. So what the package needs is installed from outside,
        # and Prometheus waits in apt's cache.
        fields = ["--showformat=${Depends}, ${Recommends}", "--show", os.environ["NEW_DEB"]]
        apt = "APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get -qq -y"
        hooks.append(
            f'{apt} -o DPkg::Chroot-Directory="$1" satisfy {shlex.quote(run("dpkg-deb", *fields).stdout)}'
        )
        hooks.append(f"{apt} --download-only install prometheus")
        hooks = [f"--customize-hook={hook}" for hook in hooks]
        options = ["--variant=apt", f"--include={packages}", "--skip=cleanup/apt", *hooks]
        options += [
            f"--aptopt={line}" for line in run("apt-config", "dump", "Acquire::http").stdout.splitlines()
        ]
        run("mmdebstrap", *options, "bookworm", self.root, *sources, seconds=1200)
        units = self.root / "etc/systemd/system"
        (units / "shell.service").write_text(SHELL)
        (units / "multi-user.target.wants/shell.service").symlink_to("../shell.service")
        (units / "serial-getty@ttyS0.service").symlink_to("/dev/null")
        (self.root / "root/shell").write_text(READER)
        (self.root / "root/shell").chmod(0o755)
        (self.root / "etc/apt/apt.conf.d/few").write_text('APT::Install-Recommends "false";\n')
        (self.root / "etc/apt/apt.conf.d/yes").write_text('APT::Get::Assume-Yes "true"; Dpkg::Use-Pty "0";\n')
        (self.root / "etc/dpkg/dpkg.cfg.d/quick").write_text("force-unsafe-io\nforce-confold\n")
        (self.root / "etc/hosts").write_text(
            f"127.0.0.1 localhost {(self.root / 'etc/hostname').read_text()}"
        )
        for disk, size in zip(self.disks, [3 << 30, 128 << 20, 128 << 20], strict=True):
            os.truncate(disk, size)
        run("mkfs.ext4", "-q", "-d", self.root, self.disks[0], seconds=600)
        for card, address in [("e1000e", "192.0.2.1/24"), ("virtio", "198.51.100.1/24")]:
            run(*self.host, "ip", "address", "add", address, "dev", card)

    def boot(self, iommu_bits=39):
        flags = ["-m", 3072, "-smp", 2, "-no-reboot", "-initrd", *(self.root / "boot").glob("initrd.img-*")]
        flags += ["-kernel", *(self.root / "boot").glob("vmlinuz-*")]
        flags += ["-append", "console=ttyS0 quiet root=/dev/vda rw mitigations=off intel_iommu=on iommu=pt"]
        for number, kind in enumerate(["virtio-blk-pci", "nvme,serial=FIRST", "nvme,serial=SECOND"]):
            flags += ["-drive", f"file={self.disks[number]},if=none,id=d{number},format=raw,cache=unsafe"]
            flags += ["-device", f"{kind},drive=d{number},addr={7 + number}"]
        self.start(*flags, cards=["e1000e", "virtio"], iommu_bits=iommu_bits)

    def type(self, command, **options):
        print(f"$ {command}", flush=True)
        output = self.sh(command, seconds=900, **options)
        print(output[-3000:], flush=True)
        return output

    def reboot(self, **options):
        self.process.stdin.write(b"systemctl reboot\n")
        self.process.stdin.flush()
        self.process.wait(300)
        self.boot(**options)

    def await_router(self):
        def is_ready():
            status = json.loads(self.sh("h2c status --json 2>/dev/null || echo null"))
            is_up = status and all(port["is_up"] for port in status["ports"])
            return is_up and all(drive["state"] == "ready" for drive in status["drives"])

        eventually(is_ready, 180, 1)

    def fetch(self):
        """Fetches 1,600 Data, and returns how many came from SSD."""
        flags = [
            "--workload",
            "scan",
            "--objects",
            200,
            "--object-size",
            "32KiB",
            "--lifetime",
            "20s",
            "--window",
            16,
        ]
        before = json.loads(self.sh("h2c status --json"))["counters"]["ssd_hits"]
        done = run(
            *self.host,
            H2C,
            "gen",
            "consumer",
            "--connect",
            "udp://192.0.2.2",
            *flags,
            "--verify",
            "--json",
            seconds=600,
        )
        assert (json.loads(done.stdout)["data"], json.loads(done.stdout)["wrong"]) == (1600, 0)
        return json.loads(self.sh("h2c status --json"))["counters"]["ssd_hits"] - before


def prepare(server):
    doctor, *remedies = commands(3)
    found = server.type(doctor, check=False)
    assert all(word in found for word in ["hugepages/reserve", "bind-nic", "grant-drive"])
    for command in [*remedies, doctor]:
        server.type(command)


def watch(server):
    server.type(*commands(5))
    rules, jobs = blocks(5, "yaml")[0].removeprefix("rule_files:\n").split("scrape_configs:\n")
    for key, lines in [("rule_files", rules), ("scrape_configs", jobs)]:
        server.sh(
            f"printf %s {shlex.quote(lines)} | sed -i '/^{key}:/r /dev/stdin' /etc/prometheus/prometheus.yml"
        )
    eventually(lambda: "Ready" in server.sh("curl -s 127.0.0.1:9090/-/ready", check=False), 300, 2)
    server.type("sudo systemctl reload prometheus")
    query = "curl -s '127.0.0.1:9090/api/v1/query?query=h2c_port_up'"
    eventually(lambda: address_of("virtio") in server.sh(query, check=False), 300, 5)
    server.sh("systemctl disable --now prometheus")


def check_the_service(server):
    server.type(
        "cp /etc/h2c/h2c.toml /root; printf '[[ssd.drive]]\\npath = \"/srv/a.ssd\"\\n' >>/etc/h2c/h2c.toml"
    )
    assert "ReadWritePaths" in server.type("h2c doctor", check=False)
    server.type("sed -i s,/srv/a.ssd,a.ssd, /etc/h2c/h2c.toml; systemctl reload h2c")
    assert '"/var/lib/h2c/a.ssd" will be created' in server.type("cd /; sudo -u h2c h2c doctor", check=False)
    assert "wait for a restart: ssd" in server.type("h2c status")
    assert "only at a restart" in server.type("cp /root/h2c.toml /etc/h2c; journalctl -u h2c -p warning")
    server.type("systemctl stop h2c; test -d /run/nfd && systemctl start h2c")


def test_the_guide(lab):
    server = Debian(lab)
    server.boot()
    server.type(commands(1)[-1])
    for command in commands(2):
        server.type(command)
    server.sh(f"cat >/etc/h2c/h2c.toml <<'END'\n{blocks(2, 'toml')[0]}END")
    prepare(server)
    *start, ping = commands(4)
    for command in start:
        server.type(command)
    server.await_router()
    run(*server.host, *ping.split("#")[0].split(), "-c", 1, "-W", 20)
    producer, consumer = [[*server.host, H2C, *command.split()[1:]] for command in commands(6)]
    lab.spawn(*producer)
    result = json.loads(run(*consumer, "--json", check=False).stdout)
    assert result["data"] > 1000 and result["wrong"] == 0
    watch(server)
    check_the_service(server)
    server.await_router()
    server.sh("h2c cs erase /")
    assert server.fetch() == 0
    assert all(port["sends_from_cache"] for port in json.loads(server.sh("h2c status --json"))["ports"])

    server.reboot()
    server.await_router()
    print(f"after a reboot, {(kept := server.fetch())} of 1600 came from SSD")
    assert kept >= 1600

    # The first release's package misspells a dependency, and so has to be forced. It cannot use virtio, so it
    # gets the first port alone. By default it writes to SSD only what was asked for twice.
    server.type("systemctl stop h2c; dpkg --install --force-depends /root/old.deb")
    config = blocks(2, "toml")[0].rsplit("[[dpdk.port]]", 1)[0].replace("[cache]", "[cache]\nr_min = 1")
    config += '[[route]]\nprefix = "/"\nvia = "udp://192.0.2.1:6363"\n'
    server.sh(f"cat >/etc/h2c/h2c.toml <<'END'\n{config}END")
    lab.spawn(*producer[:-1], "192.0.2.1:6363")
    for command in commands(3)[-2:]:
        server.type(f"blkdiscard -z {command.split()[-1]}; {command}")
    server.type("systemctl start h2c")
    server.await_router()
    assert server.fetch() == 0
    server.type("dpkg --install /root/new.deb")
    eventually(lambda: "sends_from_cache" in server.sh("h2c status --json", check=False), 180, 1)
    server.await_router()
    print(f"after the upgrade, {(kept := server.fetch())} of 1600 came from SSD")
    assert kept >= 1600

    bind = commands(3)[2]
    server.type(f"systemctl disable --now h2c; {bind} --undo")
    server.reboot(iommu_bits=None)
    assert "--no-iommu" in server.type("sudo -u h2c h2c doctor", check=False)
    server.type(f"{bind} --no-iommu")
    assert "no-iommu.conf" in server.type("sudo -u h2c h2c doctor", check=False)
    server.type("install -D /usr/share/h2c/systemd/no-iommu.conf -t /etc/systemd/system/h2c.service.d")
    server.type("sudo -u h2c h2c doctor && systemctl daemon-reload && systemctl start h2c")
    server.await_router()
    assert server.fetch() >= 1600
