"""`security_cost` counts the units that run only for the sake of security."""

import pytest
from apart import Apart
from pytest import approx
from small_nets import gen, hours, pair

import coupling

pytestmark = pytest.mark.slow


def behind_two_lines(load=150, **columns):
    """Either line alone carries 100 MW, so B's unit has to give the rest."""
    net = pair(10, lines=(100, 100), load=load)
    gen(net, 1, 50, least=50, committable=True, **columns)
    return net


@pytest.mark.parametrize(
    ("clear", "day_ahead"),
    [(coupling.clear_centrally, "joint"), (coupling.couple, "joint"), (coupling.couple, "coupled")],
)
def test_a_unit_that_runs_for_security(clear, day_ahead):
    ds = clear(behind_two_lines(), contingencies="all", cv=0, day_ahead=day_ahead)
    assert ds.security_cost.values == approx([-500, 2500], abs=0.1)


def test_between_machines(tmp_path):
    market = Apart(tmp_path, coupling.split(behind_two_lines()))
    _, areas = market.run(of_all={"cv": 0.0}, contingencies="all")
    assert sum(float(ds.security_cost.sum()) for ds in areas.values()) == approx(2000, abs=0.1)


@pytest.mark.parametrize("day_ahead", ["joint", "coupled"])
def test_a_fast_start_for_security(day_ahead):
    net = behind_two_lines(start_notice_min=0, start_up_cost=300, on_before_h=-5)
    later = {"profiles": hours(90), "update": hours(150)}
    ds = coupling.couple(net, **later, contingencies="all", cv=0, day_ahead=day_ahead)
    assert float(ds.security_cost.sum()) == approx(2000 + 300, abs=0.1)


def test_windows_count_a_start_once():
    net = behind_two_lines(start_up_cost=300, shut_down_cost=70, on_before_h=-5)
    series = coupling.run_series(net, hours(*[150] * 4), horizon=2, contingencies="all", cv=0)
    assert series.security_cost.sum("area").values == approx([2300, 2000, 2000, 2000], abs=0.1)
