"""By default a call shows how far it is, if someone is looking and it takes a while."""

import copy
import inspect
import os
import sys
import threading
import time

import matplotlib.pyplot as plt
import pandapower as pp
import pytest
from small_nets import hours, pair

import coupling
from coupling import progress
from coupling.cli import main


def slow(model, data):
    """A constraint that adds nothing, but outlasts the shortened delay."""
    time.sleep(0.1)


SLOW = {"constraints": {"A": slow}}
CALLS = {
    "couple": lambda net, ds, **more: coupling.couple(net, **SLOW, **more),
    "clear_centrally": lambda net, ds, **more: coupling.clear_centrally(net, **SLOW, **more),
    "build_model": lambda net, ds, **more: coupling.build_model(net, **SLOW, **more),
    "run_series": lambda net, ds, **more: coupling.run_series(net, hours(90), **SLOW, **more),
    "sweep": lambda net, ds, **more: coupling.sweep(net, cv=[0], **SLOW, **more),
    "compare": lambda net, ds, **more: coupling.compare(net, ["ntc"], **SLOW, **more),
    "settle": lambda net, ds, **more: coupling.settle(net, ds, **SLOW, **more),
    "audit": lambda net, ds, **more: coupling.audit(net, ds, **SLOW, **more),
    "stress_test": lambda net, ds, **more: coupling.stress_test(net, ds, **more),
}


@pytest.fixture(scope="module")
def market():
    return (net := pair(10, 50)), coupling.couple(net, **SLOW)


@pytest.fixture
def _no_delay(monkeypatch):
    monkeypatch.setattr(progress, "DELAY_S", 0.0)
    monkeypatch.setattr(progress, "_REFRESH_S", 0.005)


@pytest.mark.usefixtures("_no_delay")
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_it_is_shown_on_a_terminal(name, market, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    CALLS[name](*market)
    assert "[00:0" in (shown := capsys.readouterr().err)
    assert shown.endswith("\r") and not shown.split("\r")[-2].strip(), "and then wiped"
    assert not any("_keep_time" in thread.name for thread in threading.enumerate())


@pytest.mark.usefixtures("_no_delay")
def test_it_is_shown_in_a_notebook_but_not_in_a_log_or_if_turned_off(market, capsys, monkeypatch):
    CALLS["couple"](*market)
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    CALLS["run_series"](*market, progress=False)
    assert not capsys.readouterr().err
    CALLS["run_series"](*market)
    assert "0/1" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="It needs a pseudo-terminal.")
def test_it_is_shown_on_a_terminal_that_gives_no_size(monkeypatch):
    reading, writing = os.openpty()
    with open(reading, "rb", 0) as screen, open(writing, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        with progress.showing(True, "reading"):
            progress.report("clearing")
        print("done", file=terminal, flush=True)
        assert b"clearing" in screen.read(1000)


def test_a_call_that_ends_within_the_delay_shows_nothing(market, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_S", 600.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    CALLS["couple"](*market)
    assert not capsys.readouterr().err


@pytest.fixture
def lines(monkeypatch):
    """The lines that are opened on a terminal. Each shows at once, as if its call were slow."""
    opened = []

    class Line(progress._Line):
        def __init__(self, text, is_asked_for):
            super().__init__(text, is_asked_for)
            opened.append(text)
            self._show()

    monkeypatch.setattr(progress, "_Line", Line)
    monkeypatch.setattr(progress, "is_watched", lambda: True)
    return opened


@pytest.fixture
def _files(market, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net, _ = market
    pp.to_json(net, "net.json")
    coupling.save_result(coupling.couple(net), "run.nc")
    (tmp_path / "load.csv").write_text("time,load\n2026-01-01 00:00,0.9\n2026-01-01 01:00,1\n")
    yield
    plt.close("all")


def refused(function, *arguments):
    """The line is open before the input is looked at, and an error closes it."""
    with pytest.raises(coupling.InputError):
        function(*arguments)


WITHOUT_THE_KEYWORD = {
    "load_network": lambda net, ds: coupling.load_network("net.json"),
    "load_profiles": lambda net, ds: coupling.load_profiles("load.csv"),
    "check": lambda net, ds: coupling.check(net),
    "split": lambda net, ds: coupling.split(net),
    "merge": lambda net, ds: refused(coupling.merge, ["run.nc", "run.nc"]),
    "save_result": lambda net, ds: coupling.save_result(ds, "other.nc"),
    "load_result": lambda net, ds: coupling.load_result("run.nc"),
    "export": lambda net, ds: coupling.export(ds, "run.xlsx"),
    "write_results": lambda net, ds: coupling.write_results(copy.deepcopy(net), ds),
    "write_set_points": lambda net, ds: coupling.write_set_points(copy.deepcopy(net), ds, **SLOW),
    "plot_grid": lambda net, ds: coupling.plot_grid(ds),
    "plot_domain": lambda net, ds: refused(coupling.plot_domain, ds),
}


@pytest.mark.parametrize("name", WITHOUT_THE_KEYWORD)
@pytest.mark.slow
def test_a_function_without_the_keyword_has_one_line_too(name, market, _files, lines, capsys):
    WITHOUT_THE_KEYWORD[name](*market)
    assert len(lines) == 1 and lines[0] in (shown := capsys.readouterr().err)
    assert shown.endswith("\r") and not shown.split("\r")[-2].strip(), "and then wiped"
    assert "progress" not in getattr(coupling, name).__doc__


def test_only_quick_functions_have_no_line():
    functions = {name for name in dir(coupling) if inspect.isfunction(getattr(coupling, name))}
    others = functions - {*CALLS, *WITHOUT_THE_KEYWORD, "screen", "coordinate", "join"}
    assert {name for name in others if not name.startswith("plot_")} == {"invite"}


def test_the_line_stays_while_the_model_is_built(market, lines, capsys):
    coupling.build_model(market[0], progress=True)
    assert len(lines) == 1 and "building the model" in capsys.readouterr().err


@pytest.mark.parametrize(
    "command",
    [
        "check net.json",
        "run net.json -o other.nc",
        "series net.json --profiles load.csv -o other.nc",
        "report run.nc",
        "export run.nc",
        "screen net.json run.nc",
        "split net.json -o nets",
    ],
)
@pytest.mark.slow
def test_a_command_has_one_line_and_prints_clear_of_it(command, _files, lines, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdout", sys.stderr)  # as on a terminal
    assert main(command.split()) == 0
    *printed, last = (row.split("\r")[-1] for row in capsys.readouterr().err.split("\n"))
    assert lines == ["starting"]
    assert printed and not last and not any("[00:" in row for row in printed)


@pytest.mark.slow
def test_no_progress_holds_for_all_that_a_command_does(_files, lines):
    assert main(["run", "net.json", "-o", "other.nc", "--no-progress"]) == 0
    assert not lines
