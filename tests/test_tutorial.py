"""The tutorial's commands, as written, typed into one shell by an ordinary user."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import H2C, eventually, run

TEXT = (Path(__file__).parent.parent / "docs" / "tutorial.md").read_text()
# What a reader waits for after each kind of command that goes on in the background.
READY = {"h2c run": "NDN_CLIENT_TRANSPORT", "h2c put": "serving"}
READ = "import sys, urllib.request as r; print(r.build_opener(r.ProxyHandler({})).open(sys.argv[1]).read())"
CHUNKS = 6250
# The most requests that are for no chunk: three pings, and each get's discovery with all its retries.
OTHER_REQUESTS = 32


def counter(status, name):
    """`h2c status` leaves out a counter that is zero."""
    found = re.search(rf"^{name} +(\d+)", status, re.M)
    return int(found[1]) if found else 0


def sent_again(output):
    return int(re.search(r"Interests sent again: (\d+)", output)[1])


def shares(text):
    return [float(share) for share in re.search(r"([\d.]+)% from DRAM, ([\d.]+)% from SSD", text).groups()]


def without_versions(text):
    return re.sub(r"v=\d+", "v=", text)


@pytest.mark.root
def test_the_tutorial_works_as_written(lab):
    here, _ = lab.namespaces(1500)
    home = lab.path("home")
    home.mkdir()
    shutil.copy(H2C, home / "h2c")
    shutil.chown(home, 65534, 65534)
    lab.dir.chmod(0o755)
    env = {"HOME": str(home), "TMPDIR": str(home), "PATH": f"{home}:/usr/bin:/bin:/usr/sbin"}
    user = ["setpriv", "--reuid", 65534, "--regid", 65534, "--clear-groups"]
    # The shell's children end with it, since it is the first process of their namespace.
    alone = ["unshare", "--pid", "--fork", "--kill-child", "--mount-proc"]
    shell = lab.spawn(*here, *alone, *user, "bash", stdin=subprocess.PIPE, env=env, cwd=home, text=True)
    outputs = []

    def enter(line):
        start, wanted = len(shell.log.read_text()), READY[line[:7]] if line.endswith("&") else ""
        print(f'{line}\necho "status $?."', file=shell.stdin, flush=True)
        eventually(lambda: re.search(r"status \d+\.", shell.log.read_text()[start:]), 90)
        eventually(lambda: wanted in shell.log.read_text()[start:])
        output = shell.log.read_text()[start:]
        assert "status 0." in output, f"{line}\n{output}"
        return output

    for line in "".join(re.findall(r"```sh\n(.*?)```", TEXT, re.S)).splitlines():
        outputs.append((line, enter(line)))
        if "--ssd" in line:
            # A reader is slower than the recovery.
            eventually(lambda: "recovering" not in enter("h2c status"))
            assert (
                "<title>H2C"
                in run(*here, sys.executable, "-c", READ, re.search(r"<(http.*?)>", TEXT)[1]).stdout
            )

    hits_quote, fallback_quote = re.findall(r"```text\n(.*?)\n```", TEXT, re.S)
    first, second, third, fourth, *_ = [output for line, output in outputs if line.startswith("h2c get")]
    fetched_twice, restarted = [output for line, output in outputs if line == "h2c status"]

    # The router counts an Interest that is sent again, and how many are depends on the machine's load.
    extra = sent_again(first) + sent_again(second) + OTHER_REQUESTS
    assert CHUNKS <= counter(fetched_twice, "misses") <= CHUNKS + sent_again(first) + OTHER_REQUESTS
    assert CHUNKS <= counter(fetched_twice, "dram_hits") <= CHUNKS + extra
    (dram, ssd), (quoted_dram, quoted_ssd) = shares(fetched_twice), shares(hits_quote)
    assert dram == pytest.approx(quoted_dram, abs=100 * extra / (2 * CHUNKS)) and ssd == quoted_ssd

    assert without_versions(fallback_quote) in without_versions(third)
    assert counter(restarted, "ssd_hits") >= CHUNKS
    assert shares(restarted)[1] >= 100 * CHUNKS / (CHUNKS + sent_again(fourth) + OTHER_REQUESTS) - 0.05
    assert "udp4://127.0.0.1:6363" in dict(outputs)["h2c route --connect branch.sock"]
    assert not (home / "h2c-tutorial").exists()
