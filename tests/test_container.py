"""The Containerfile, compose.yaml and the Kubernetes manifest, with no container engine.

`scripts/try-container` builds and runs the image itself.
"""

import json
import os
import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from conftest import H2C, eventually, run

TOP = Path(__file__).parent.parent
CONTAINERFILE = (TOP / "Containerfile").read_text().replace("\\\n", "")
MANIFEST = (TOP / "kubernetes" / "h2c.yaml").read_text()
SERVICES = yaml.safe_load((TOP / "compose.yaml").read_text())["services"]
# The oldest and the newest that the package has schemas of.
KUBERNETES_VERSIONS = ["1.25", "1.37"]


def instruction(name):
    (text,) = re.findall(rf"^{name} (.*)", CONTAINERFILE, re.MULTILINE)
    return text


ENTRYPOINT = json.loads(instruction("ENTRYPOINT"))
HEALTH_CHECK = json.loads(instruction("HEALTHCHECK").split(" CMD ")[1])
USER, GROUP = map(int, instruction("USER").split(":"))
LINES, SETTINGS_PATH = re.search(r"printf '%s\\n'(.*)>(\S+)", CONTAINERFILE).groups()
SETTINGS = "\n".join(shlex.split(LINES))
IMAGE_DIRECTORIES = re.search(r"install -d -o h2c -g h2c ([^&]*)", CONTAINERFILE)[1].split()

*KUBERNETES_SERVICES, STATEFUL_SET = yaml.safe_load_all(MANIFEST)
POD = STATEFUL_SET["spec"]["template"]["spec"]
(CONTAINER,) = POD["containers"]
(CLAIM,) = STATEFUL_SET["spec"]["volumeClaimTemplates"]
MOUNTS = {mount["name"]: mount["mountPath"] for mount in CONTAINER["volumeMounts"]}
PORTS = {port["name"]: port for port in CONTAINER["ports"]}


def validate(manifest, version):
    for resource in yaml.safe_load_all(manifest):
        kubernetes_validate.validate(resource, version, strict=True)


@pytest.mark.parametrize("version", KUBERNETES_VERSIONS)
def test_the_manifest_fits_the_schema(version):
    validate(MANIFEST, version)


@pytest.mark.parametrize(
    "right, wrong, complaint",
    [
        ("livenessProbe:", "livelinessProbe:", "livelinessProbe"),
        ("replicas: 3", "replicas: three", "three"),
        (", mountPath: /run/nfd", "", "mountPath"),
        ("clusterIP:", "clusterIp:", "clusterIp"),
    ],
)
def test_the_schema_refuses_a_mistake(right, wrong, complaint):
    assert right in MANIFEST
    with pytest.raises(kubernetes_validate.ValidationError) as refusal:
        validate(MANIFEST.replace(right, wrong), KUBERNETES_VERSIONS[-1])
    assert complaint in refusal.value.message


def test_the_manifest_agrees_with_itself_and_the_image():
    assert USER != 0
    assert [POD["securityContext"][key] for key in ("runAsUser", "fsGroup")] == [USER, GROUP]
    assert "command" not in CONTAINER
    assert set(MOUNTS) == {CLAIM["metadata"]["name"], *(volume["name"] for volume in POD["volumes"])}
    assert MOUNTS[CLAIM["metadata"]["name"]] == instruction("VOLUME")
    exposed = set(instruction("EXPOSE").upper().split())
    assert {f"{port['containerPort']}/{port['protocol']}" for port in PORTS.values()} == exposed
    for service in KUBERNETES_SERVICES:
        assert service["spec"]["selector"] == STATEFUL_SET["spec"]["template"]["metadata"]["labels"]
        assert {f"{port['port']}/{port['protocol']}" for port in service["spec"]["ports"]} <= exposed


def test_the_manifest_has_room_for_the_caches():
    def gibibytes(text):
        return int(re.fullmatch(r"(\d+)GiB?", text)[1])

    flags = dict(argument.split("=", 1) for argument in CONTAINER["args"])
    assert gibibytes(flags["--dram"]) < gibibytes(CONTAINER["resources"]["limits"]["memory"])
    assert gibibytes(flags["--ssd-size"]) <= 0.9 * gibibytes(
        CLAIM["spec"]["resources"]["requests"]["storage"]
    )


def test_the_grace_periods_outlast_a_clean_stop():
    assert "stop_timeout" not in tomllib.loads(SETTINGS)["ssd"]
    saving = int(re.search(r'#stop_timeout = "(\d+)s"', run(H2C, "config", "example").stdout)[1])
    periods = [int(service["stop_grace_period"].removesuffix("s")) for service in SERVICES.values()]
    # A drive then has five more seconds to finish its writes.
    assert min(POD["terminationGracePeriodSeconds"], *periods) > saving + 5


def test_the_build_is_given_every_file_that_the_source_includes():
    lines = (TOP / ".containerignore").read_text().splitlines()
    given = [(TOP / line[1:]).resolve() for line in lines if line.startswith("!")]
    included = [
        (source.parent / path).resolve()
        for source in [*TOP.glob("src/**/*.rs"), *TOP.glob("crates/*/src/**/*.rs")]
        for path in re.findall(r'include_(?:str|bytes)!\(\s*(?:concat!\(\s*)?"([^"]+)"', source.read_text())
    ]
    assert included
    assert [path for path in included if not any(map(path.is_relative_to, given))] == []


class Container:
    """Namespaces in which the image's paths and ports are free, and its user can write only to `writable`.

    It is 192.0.2.2 and `h2c-members`. Its one neighbour is 192.0.2.1 and `origin`.
    """

    def __init__(self, lab, writable):
        self.lab = lab
        self.network, self.origin = lab.namespaces(9000)
        run(*self.network, "ip", "address", "add", "192.0.2.2/24", "dev", "wire")
        run(*self.origin, "ip", "address", "add", "192.0.2.1/24", "dev", "wire")
        lab.dir.chmod(0o755)
        root = lab.path("root")
        for directory in ("etc/h2c", "run", "tmp", "var/lib", "bin"):
            (root / directory).mkdir(parents=True)
        for directory in writable:
            (root / directory[1:]).mkdir(exist_ok=True)
            os.chown(root / directory[1:], USER, GROUP)
        (root / SETTINGS_PATH[1:]).write_text(SETTINGS)
        (root / "etc/hosts").write_text("192.0.2.1 origin\n192.0.2.2 h2c-members\n")
        shutil.copy(H2C, root / "bin/h2c")
        mounts = "".join(
            f"mount -n --bind {root}{path} {path}; " for path in ("/run", "/tmp", "/var/lib", "/etc")
        )
        # `ip netns exec` makes the mount namespace.
        self.exec = [*self.network, "sh", "-ec", mounts + 'cd /; exec "$@"', "sh"]
        self.exec += ["setpriv", f"--reuid={USER}", f"--regid={GROUP}", "--clear-groups", "--no-new-privs"]
        self.exec += ["env", "--ignore-environment", f"PATH={root}/bin"]

    def start(self, arguments):
        # Only the sizes are changed.
        kept = [argument for argument in arguments if not argument.startswith(("--dram=", "--ssd-size="))]
        process = self.lab.spawn(*self.exec, *ENTRYPOINT, *kept, "--dram=32MiB", "--ssd-size=64MiB")
        self.lab.await_output(process, "NDN_CLIENT_TRANSPORT")
        return process

    def is_healthy(self):
        return run(*self.exec, *HEALTH_CHECK, check=False).returncode == 0

    def answers(self, probe):
        url = f"http://192.0.2.2:{PORTS[probe['port']]['containerPort']}{probe['path']}"
        fetch = f"from urllib.request import *; build_opener(ProxyHandler({{}})).open({url!r}, timeout=30)"
        return run(*self.origin, sys.executable, "-c", fetch, check=False).returncode == 0

    def status(self):
        return json.loads(run(*self.exec, "h2c", "status", "--json").stdout)

    def scan(self, *command):
        flags = ["--workload", "scan", "--objects", 20, "--object-size", "32KiB", "--window", 16]
        done = run(*command, *flags, "--lifetime", "10s", "--verify", "--json")
        result = json.loads(done.stdout)
        assert (result["data"], result["wrong"]) == (160, 0)


@pytest.mark.root
@pytest.mark.parametrize("platform", ["podman", "compose", "kubernetes"])
def test_a_router_with_these_arguments_serves_stops_and_keeps_its_store(lab, platform):
    arguments, writable = {
        "podman": (["--route=/=udp://192.0.2.1:6363"], IMAGE_DIRECTORIES),
        "compose": (SERVICES["cache"]["command"], IMAGE_DIRECTORIES),
        "kubernetes": (CONTAINER["args"], MOUNTS.values()),
    }[platform]
    probes = [CONTAINER[f"{kind}Probe"]["httpGet"] for kind in ("startup", "readiness", "liveness")]
    container = Container(lab, writable)
    producer = lab.spawn(*container.origin, H2C, "gen", "producer", "--listen", "192.0.2.1:6363")
    lab.await_output(producer, "serving")
    assert not container.is_healthy() and not container.answers(probes[0])

    router = container.start(arguments)
    assert container.is_healthy() and all(map(container.answers, probes))
    if platform == "kubernetes":
        eventually(lambda: "192.0.2.2:6363" in json.dumps(container.status()["members"]))
    for scheme in ("udp", "tcp"):
        container.scan(*container.origin, H2C, "gen", "consumer", "--connect", f"{scheme}://192.0.2.2:6363")
    lab.stop(router)
    assert router.returncode == 0, router.log.read_text()
    assert not container.is_healthy()

    lab.stop(producer)
    container.start(arguments)
    eventually(lambda: container.status()["drives"][0]["state"] != "recovering")
    container.scan(*container.exec, "h2c", "gen", "consumer")
    assert container.status()["counters"]["ssd_hits"] == 160
