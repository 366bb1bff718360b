"""By default a call shows how far it is, if someone is looking and it takes a while."""

import sys
import threading
import time

import pytest
from small_nets import hours, pair

import coupling
from coupling import progress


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


def test_a_call_that_ends_within_the_delay_shows_nothing(market, capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY_S", 600.0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    CALLS["couple"](*market)
    assert not capsys.readouterr().err
