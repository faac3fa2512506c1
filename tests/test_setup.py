"""The set-up scripts, on copies of /sys, and the packages."""

import json
import os
import re
from pathlib import Path

import pytest
from conftest import H2C_DPDK, run

TOP = Path(__file__).parent.parent
DRIVERCTL = """#!/bin/sh
echo "$@" >>"$H2C_ROOT/calls"
ln -sfn "../${3:-ixgbe}" "$H2C_ROOT/sys/bus/pci/devices/$2/driver"
"""


class Tree:
    """A machine that is only files."""

    def __init__(self, lab):
        self.root = lab.path("root")
        self.put("bin/driverctl", DRIVERCTL).chmod(0o755)

    def put(self, path, text="", link=None):
        path = self.root / path
        path.parent.mkdir(parents=True, exist_ok=True)
        path.symlink_to(link) if link else path.write_text(text)
        return path

    def card(self, address, interface, flags, kind="0x020000"):
        device = f"sys/bus/pci/devices/{address}"
        self.put(f"{device}/class", kind)
        self.put(f"{device}/net/{interface}")
        self.put(f"{device}/driver", link="../ixgbe")
        self.put(f"{device}/iommu_group", link=f"../{address[-1]}")
        self.put(f"dev/vfio/{address[-1]}")
        self.put(f"sys/class/net/{interface}/flags", flags)
        self.put(f"sys/class/net/{interface}/device", link=self.root / device)

    def files(self):
        return {path: path.read_text() for path in self.root.rglob("*") if path.is_file()}

    def run(self, script, *arguments):
        env = {"H2C_ROOT": self.root, "PATH": f"{self.root}/bin:{os.environ['PATH']}"}
        return run(TOP / script, *arguments, env=env, check=False)

    def refuses(self, words, *command):
        before, done = self.files(), self.run(*command)
        assert done.returncode == 1 and words in done.stderr and self.files() == before, done

    def applies_once(self, *command):
        before = self.files()
        assert "would" in self.run(*command, "--dry-run").stdout and self.files() == before
        assert (done := self.run(*command)).returncode == 0, done
        after = self.files()
        assert self.run(*command).returncode == 0 and self.files() == after != before


def test_huge_pages_are_reserved_once_and_never_taken_from_others(lab):
    tree = Tree(lab)
    tree.put("sys/devices/system/node/node1/meminfo", "Node 1 MemTotal:  33554432 kB")
    count = tree.put("sys/devices/system/node/node1/hugepages/hugepages-2048kB/nr_hugepages", "0\n")
    tree.applies_once("hugepages/reserve", "16 GiB", "--node", 1)
    (setting,) = (tree.root / "etc/tmpfiles.d").iterdir()
    assert setting.read_text() == f"w /{count.relative_to(tree.root)} - - - - 8192\n"
    assert tree.run("hugepages/reserve", "1g", "--node", 1).returncode == 0 and count.read_text() == "8192\n"
    tree.refuses("nine tenths", "hugepages/reserve", "32g", "--node", 1)
    tree.refuses("no NUMA node", "hugepages/reserve", "1g", "--node", 2)
    tree.refuses("such as", "hugepages/reserve", "$(reboot)")
    tree.applies_once("hugepages/reserve", 0, "--exactly", "--node", 1)
    assert count.read_text() == "0\n" and not setting.exists()


@pytest.mark.root
def test_only_idle_network_cards_are_unbound(lab):
    tree, bind = Tree(lab), ["scripts/bind-nic", "--user", "nobody"]
    tree.card("0000:3b:00.0", "idle", "0x1002")
    tree.card("0000:3b:00.1", "live", "0x1003")
    tree.card("0000:3b:00.2", "bonded", "0x1002")
    tree.put("sys/class/net/bonded/upper_bond0")
    tree.card("0000:3b:00.3", "disk", "0x0", kind="0x010802")
    assert "live is up" in tree.run(*bind).stdout
    tree.refuses("live is up", *bind, "idle", "3B:00.1")
    tree.refuses("part of bond0", *bind, "bonded")
    tree.refuses("not a network card", *bind, "3b:00.3")
    tree.refuses("not a PCI card", *bind, "idle", "absent")
    tree.applies_once(*bind, "3b:00.0")
    assert (tree.root / "calls").read_text() == "set-override 0000:3b:00.0 vfio-pci\n"
    assert (tree.root / "dev/vfio/0").owner() == "nobody"
    holder = tree.put("proc/77/fd/5", link="/dev/vfio/0")
    tree.refuses("has /dev/vfio/0 open", *bind, "--undo", "3b:00.0")
    holder.unlink()
    tree.applies_once(*bind, "--undo", "3b:00.0")
    assert not list((tree.root / "etc/udev/rules.d").iterdir())


@pytest.mark.root
def test_a_card_with_no_iommu_is_bound_only_when_that_is_asked_for(lab):
    tree, bind = Tree(lab), ["scripts/bind-nic", "--user", "nobody"]
    for function in range(2):
        tree.card(f"0000:3b:00.{function}", f"eth{function}", "0x1002")
    tree.refuses("has an IOMMU", *bind, "--no-iommu", "eth1")
    (tree.root / "sys/bus/pci/devices/0000:3b:00.0/iommu_group").unlink()
    tree.refuses("in no IOMMU group", *bind, "eth0")
    # VFIO makes up a group as it takes the card.
    group = 'cd "$H2C_ROOT/sys/bus/pci/devices/$2"\n'
    group += "mkdir -p 9; echo vfio-noiommu >9/name; ln -sfn 9 iommu_group\n"
    tree.put("bin/driverctl", DRIVERCTL + group)
    tree.put("bin/modprobe", "#!/bin/sh\n").chmod(0o755)
    node = tree.put("dev/vfio/noiommu-9")
    assert "uio_pci_generic" in tree.run(*bind, "--no-iommu", "--dry-run", "eth0").stdout
    tree.put("sys/module/vfio/parameters/enable_unsafe_noiommu_mode", "N")
    tree.applies_once(*bind, "--no-iommu", "eth0")
    assert node.owner() == "nobody" and list((tree.root / "etc/modprobe.d").iterdir())
    tree.applies_once(*bind, "--undo", "eth0")
    assert not list((tree.root / "etc/modprobe.d").iterdir())


@pytest.mark.root
def test_only_an_unused_drive_is_given_to_the_service(lab):
    tree, grant = Tree(lab), ["scripts/grant-drive", "--user", "nobody"]
    (blank, _), (used, _) = lab.loop_device(8 << 20), lab.loop_device(8 << 20)
    lab.undo.append(["chown", "root", blank])
    run("mkfs.ext4", "-q", used)
    tree.put("dev/disk/by-id/nvme-MODEL_123", link=blank)
    tree.refuses("holds ext4", *grant, blank, used)
    tree.refuses("not a block device", *grant, "/dev/null")
    assert Path(blank).owner() == "root"
    tree.applies_once(*grant, blank)
    assert Path(blank).owner() == "nobody" and 'SYMLINK=="disk/by-id/nvme-MODEL_123"' in "".join(
        tree.files().values()
    )
    tree.applies_once(*grant, "--undo", blank)


def assert_benchmarks(lab, binary):
    assert "hits-memif" in run(binary, "bench", "--list", cwd="/").stdout
    tour = run(binary, "bench", "--duration", "1s", "--dir", lab.dir, "--json", cwd="/")
    assert all(phase["gbps"] > 0 for phase in json.loads(tour.stdout)["phases"])


def test_the_package_has_a_working_router_unit_manual_and_completions(lab):
    package = run(TOP / "scripts/build-deb", "--binary", H2C_DPDK, "--out", lab.dir).stdout.strip()
    run("dpkg-deb", "--extract", package, root := lab.path("root"))
    assert "librte-net-virtio" in run("dpkg-deb", "--field", package, "Depends").stdout
    run("apt-get", "install", "--simulate", package)
    h2c, share = root / "usr/bin/h2c", root / "usr/share"
    assert_benchmarks(lab, h2c)
    run(h2c, "config", "check", root / "etc/h2c/h2c.toml")
    run(share / "h2c/hugepages/reserve", "2MiB", "--dry-run")
    assert "--metrics" in run("man", "--manpath", share / "man", "h2c-run", env={"MANWIDTH": "200"}).stdout
    complete = 'source "$0"; COMP_WORDS=(h2c doc); COMP_CWORD=1; _h2c h2c doc h2c; echo "${COMPREPLY[@]}"'
    assert run("bash", "-c", complete, share / "bash-completion/completions/h2c").stdout == "doctor\n"

    unit = lab.dir / "h2c.service"
    unit.write_text((root / "lib/systemd/system/h2c.service").read_text().replace("/usr/bin/h2c", str(h2c)))
    verify, env = ["systemd-analyze", "verify", unit], {**os.environ, "MANPATH": share / "man"}
    assert "h2c" not in run(*verify, env=env).stderr
    run("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)
    (lab.dir / "h2c.service.d").mkdir()
    (share / "h2c/systemd/kernel-ports.conf").rename(lab.dir / "h2c.service.d/kernel-ports.conf")
    assert "h2c" not in run(*verify, env=env).stderr


def dependencies(crate):
    """Everything that building it needs, with every feature on."""
    flags = ["--locked", "--all-features", "--edges", "normal,build", "--prefix", "none"]
    return {
        line.split()[0] for line in run("cargo", "tree", "-p", crate, *flags, cwd=TOP).stdout.splitlines()
    }


def test_the_libraries_need_no_command_line_or_sockets():
    unwanted = {"clap", "nix", "socket2", "io-uring"}
    assert unwanted <= dependencies("h2c")
    for crate in ("h2c-wire", "h2c-core"):
        assert not unwanted & dependencies(crate), crate


def test_the_crates_build_and_run_away_from_the_checkout(lab):
    package = ["package", "--workspace", "--locked", "--allow-dirty", "--no-verify"]
    run("cargo", *package, "--target-dir", lab.dir, cwd=TOP)
    crates = {}
    for archive in (lab.dir / "package").glob("*.crate"):
        run("tar", "xf", archive, "-C", lab.dir)
        crates[archive.stem.rpartition("-")[0]] = folder = lab.dir / archive.stem
        assert (folder / "LICENSE").read_text() == (TOP / "LICENSE").read_text()
    assert set(crates) == {"h2c", *(f"h2c-{path.name}" for path in (TOP / "crates").iterdir())}

    # The unpacked archives stand in for the registry. Their lock file has the versions of everything else.
    program = crates["h2c"]
    with (program / "Cargo.toml").open("a") as manifest:
        print("[patch.crates-io]", file=manifest)
        for name in sorted(crates.keys() - {"h2c"}):
            print(f"{name}.path = {json.dumps(str(crates[name]))}", file=manifest)
    run("cargo", "update", "--workspace", cwd=program)

    # Unoptimised, and on the dependencies that are built already, to be quick.
    quick = ["--debug", "--target-dir", TOP / "target"]
    for name in crates:
        for setting in ("opt-level=0", "debug=false", "incremental=false"):
            quick += ["--config", f"profile.dev.package.{name}.{setting}"]
    install = ["install", "--locked", "--features", "dpdk", "--root", lab.dir, "--path", program]
    log = run("cargo", *install, *quick, "--color", "never", cwd=program, seconds=600).stderr
    for name, folder in crates.items():
        assert re.search(rf"Compiling {name} \S+ \({re.escape(str(folder))}\)", log), log
    assert_benchmarks(lab, lab.dir / "bin/h2c")
