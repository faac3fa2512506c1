"""The history file: erases that no drive recorded, lost stores, and other routers' stores."""

import lzma
import os
import shutil

import pytest
from conftest import H2C, eventually, refused, run
from test_drives import GONE, erase, filled, held, metrics, patch, replace, states
from test_ssd import FIXTURES, ssd, start
from wire import data, interest


@pytest.fixture(autouse=True)
def files(lab, monkeypatch):
    """Gives every router the socket `lab.socket`, as in a restart. Lists the default history files."""
    monkeypatch.setenv("XDG_STATE_HOME", str(lab.dir / "state"))
    new_path, lab.socket = lab.path, lab.dir / "sock"
    lab.path = lambda suffix: lab.socket if suffix == "sock" else new_path(suffix)
    return lambda: list(lab.dir.glob("state/h2c/history/*"))


def erased(router, prefix="/old"):
    assert erase(router, prefix) == 200
    router.kill()


@pytest.mark.parametrize("way", ["no drive", "in turn", "formatted", "missing"])
def test_an_erase_that_no_drive_remembers_is_known_by_default(lab, way):
    a, b = lab.path("ssd"), lab.path("ssd")
    filled(lab, a, b)
    if way == "missing":
        a.rename(a.with_suffix(".away"))
        a.symlink_to("nowhere")
    erased(lab.router() if way == "no drive" else start(lab, a if way == "missing" else b))
    if way == "formatted":
        ssd("format", b, "--layout", "slots")
    elif way == "missing":
        a.with_suffix(".away").replace(a)
    router = start(lab, *([a] if way == "in turn" else [a, b]))
    assert held(router, "/old") == 0 and "was away" in router.log


def test_only_an_erase_by_the_same_router_empties_a_store_and_a_copy_inherits_that(lab):
    a, copy = lab.path("ssd"), lab.path("ssd")
    filled(lab, a)
    ssd("convert", a, copy)
    replace(router := lab.router(), "/other", b"new")
    router.kill()
    ours, lab.socket = lab.socket, lab.dir / "other"
    erased(start(lab, lab.path("ssd")))
    lab.socket = ours
    for drive in (copy, a):
        router = start(lab, drive, size=None)
        assert held(router, "/old") == 100 and "history file" not in router.log
        erased(router, "/other") if drive == a else router.kill()
    assert held(router := start(lab, a), "/old") == 100, "it saw that erase"
    router.kill()
    assert held(start(lab, copy, size=None), "/old") == 0


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("layout", FIXTURES)
def test_a_store_from_elsewhere_opens_whole_and_the_log_says_so_once(lab, monkeypatch, layout, is_named):
    drive = lab.write("ssd", lzma.decompress(FIXTURES[layout].read_bytes()))
    for machine in ("first", "second"):
        monkeypatch.setenv("XDG_STATE_HOME", str(home := lab.dir / machine))
        home.mkdir()
        config = f'ssd.history_file = "{home}/history"' if is_named else None
        erased(start(lab, lab.path("ssd"), config=config), "/v1")
        for lines in (1, 0):
            router = start(lab, drive, size=None, config=config)
            assert router.peer().ask(interest("/v1/kept/0/seg=0")) == data("/v1/kept/0/seg=0", bytes(100))
            assert router.log.count("is new to the history file") == lines
            router.kill()


@pytest.mark.parametrize("loss", ["named", "removed", "damaged"])
def test_a_lost_history_file_empties_the_stores_that_it_knew_once(lab, files, loss):
    drive, named = lab.path("ssd"), lab.path("history")
    config = f'ssd.history_file = "{named}"' if loss == "named" else None
    filled(lab, drive, config=config)
    erased(lab.router(config=config))
    [file] = [named] if config else files()
    patch(file, 20, b"damage")
    if config:
        assert "start empty" in refused("run", "--unix", lab.socket, "--config", lab.write("toml", config))
    if loss != "damaged":
        file.unlink()
    lab.router(config=config).stop()
    router = start(lab, drive, config=config)
    assert held(router, "/old") == 0 and "was lost" in router.log
    router.stop()
    assert "starts empty" not in start(lab, drive, config=config).log


def test_a_state_directory_that_cannot_be_made_is_said_and_costs_no_content(lab, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(lab.write("txt", "not a directory")))
    filled(lab, drive := lab.path("ssd"))
    router = start(lab, drive)
    assert held(router, "/old") == 100 and router.log.count("in no history file") == 1


@pytest.mark.root
def test_a_read_only_history_file_is_still_believed(lab, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(home := lab.mount("-t", "tmpfs", "none")))
    filled(lab, drive := lab.path("ssd"))
    erased(lab.router())
    run("mount", "-o", "remount,ro", home)
    for lines in (1, 0):
        router = start(lab, drive)
        assert held(router, "/old") == 0 and router.log.count("was away") == lines
        assert router.log.count("in no history file") == 1
        router.stop()


def test_routers_leave_no_files_that_outlast_their_directories(lab, files):
    lab.router().stop()
    assert not files(), "it has never had a drive"
    for name in ("trial", "lasting"):
        lab.socket = lab.dir / name / "sock"
        lab.socket.parent.mkdir()
        start(lab, lab.dir / name / "ssd" if name == "trial" else lab.path("ssd")).stop()
    both = files()
    for name in ("trial", "lasting"):
        shutil.rmtree(lab.dir / name)
    lab.socket = lab.dir / "sock"
    lab.router().stop()
    assert len(both) == 2 and [b"lasting" in file.read_bytes() for file in files()] == [True]


@pytest.mark.parametrize("lose", [os.unlink, lambda path: os.truncate(path, 0)], ids=["missing", "empty"])
def test_a_store_that_is_gone_is_reported_when_it_is_made_anew(lab, lose):
    lost, kept, new = lab.path("ssd"), lab.path("ssd"), lab.path("ssd")
    start(lab, lost, kept).stop()
    lose(lost)
    flags = ["--ssd", lost, "--ssd", kept, "--ssd", new, "--ssd-size", "64MiB", "--metrics", "127.0.0.1:0"]
    for is_lost in (True, False):
        router = lab.router(*flags)
        eventually(lambda router=router: states(router) == ["ready"] * 3)
        assert [drive["store_was_lost"] for drive in router.cli("status")["drives"]] == [
            is_lost,
            False,
            False,
        ]
        assert router.log.count("has lost its store") == is_lost
        assert ("made anew" in run(H2C, "status", env=router.env).stdout) == is_lost
        assert f'h2c_drive_store_lost{{drive="{lost}"}} {is_lost:d}' in metrics(router)
        router.stop()
    assert erase(start(lab, GONE), "/old") == 500, "the file does not know that drive"
