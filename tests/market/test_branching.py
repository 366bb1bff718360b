"""Commitment by area, where the turns alone miss the best schedule, or every one."""

import json

import numpy as np
import pandapower as pp
import pytest
from apart import Apart
from checks import count_outcomes
from commitments import wider_case
from pytest import approx
from small_nets import gen, hours, pair, store

import coupling

LOW_HOURS = hours(100, 50, 50, 200, 200, 200)


def coal_and_a_store(**columns):
    """Coal can stay on only if the store takes 30 MW in each of the two low hours."""
    net = pair()
    gen(net, 0, 15, most=200, least=80, committable=True, on_before_h=6, min_down_h=4)
    gen(net, 1, 90)
    store(net, 1, 60, 0, mw=30, **columns)
    return net


def with_a_unit_that_is_too_large(**columns):
    net = pair(load=70)
    pp.create_load(net, 0, 60)
    gen(net, 0, 40, most=210, least=40, committable=True, **columns)
    gen(net, 1, 10, most=190, least=190, committable=True, **columns)
    return net


@pytest.mark.slow
def test_a_neighbours_store_keeps_a_unit_on():
    ds = coupling.couple(coal_and_a_store(), profiles=LOW_HOURS, cv=0, day_ahead="coupled")
    assert float(ds.total_cost) == approx(800 * 15, rel=1e-4) and ds.day_ahead_gap <= 0.01


@pytest.mark.slow
def test_a_store_may_not_burn_the_surplus():
    """It is full after one low hour, unless it discharges while it charges."""
    net = pair()
    gen(net, 0, 15, most=200, least=80, committable=True, on_before_h=6, min_down_h=2)
    gen(net, 1, 90)
    store(net, 1, 15, 0, mw=100, charge_efficiency=0.5, discharge_efficiency=0.5)
    ds = coupling.couple(net, profiles=hours(50, 50, 200), cv=0, day_ahead="coupled")
    assert float(ds.total_cost) == approx(100 * 90 + 200 * 15, rel=1e-4)
    assert ds.day_ahead_gap <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["offers", "admm"])
def test_separate_nets_find_the_one_feasible_commitment(mechanism):
    nets = coupling.split(with_a_unit_that_is_too_large())
    assert float(coupling.couple(nets, cv=0, mechanism=mechanism).cost) == approx(5200, rel=1e-4)


@pytest.mark.slow
def test_fast_starts_find_the_one_feasible_commitment():
    net = with_a_unit_that_is_too_large(start_notice_min=0, start_up_cost=1)
    before = hours(0, **{"load:1 MW": [0]})
    ds = coupling.couple(net, profiles=before, update=hours(70, **{"load:1 MW": [60]}), cv=0)
    assert float(ds.total_cost) == approx(5200, rel=1e-3) and ds.fast_start_gap <= 0.01


@pytest.mark.slow
def test_a_market_that_only_parts_of_units_could_serve_is_infeasible():
    net = with_a_unit_that_is_too_large()
    net.gen.loc[0, "min_p_mw"] = 150
    with pytest.raises(coupling.InfeasibleError):
        coupling.couple(coupling.split(net), cv=0)


@pytest.mark.slow
def test_operators_apart_search_and_name_no_unit(tmp_path):
    log = tmp_path / "A.jsonl"
    own = {"A": {"message_log": log}, "B": {"profiles": LOW_HOURS}}
    of_all = {"cv": 0.0, "disclose": "boundaries,commitment"}
    ties, areas = Apart(tmp_path, coupling.split(coal_and_a_store())).run(own, of_all)
    assert float(coupling.merge([ties, *areas.values()]).total_cost) == approx(12_000, rel=1e-3)
    kinds = {json.loads(line)["received"]["kind"] for line in log.read_text().splitlines()}
    assert "AskBid" in kinds and "Probe" not in kinds and "gen:" not in log.read_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")
@pytest.mark.parametrize("seed", [3, 6, 7, 14, 21])
def test_random_cases_end_within_one_percent_of_the_best(seed):
    assert miss(seed) <= 0.01


def miss(seed):
    """The share by which the cost by area exceeds the best, or NaN if there is no schedule."""
    net, day = wider_case(seed)
    try:
        exactly = coupling.Commitment(gap=0)
        best = coupling.clear_centrally(net, profiles=day, cv=0, commitment=exactly)
    except coupling.InfeasibleError:
        return np.nan
    ds = coupling.couple(net, profiles=day, cv=0, day_ahead="coupled")
    least = float(best.day_ahead_total_cost)
    assert ds.day_ahead_lower_bound <= least + 1e-5 * abs(least)
    return abs(float(ds.day_ahead_total_cost) / least - 1)


def check(seed):
    """It skips the first seeds, some of which served to choose the constants of the search."""
    share = miss(100 + seed)
    assert not share > 0.01
    return ["infeasible day-ahead" if np.isnan(share) else f"{100 * share:.1f} % above the best"]


if __name__ == "__main__":
    count_outcomes(check)
