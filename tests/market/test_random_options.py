"""Options on seeded random grids, against a separate solver that has all calls at once.

`python -m market.test_random_options 200`, in `tests/`, checks that many.
"""

import re
import warnings
from functools import partial

import pytest
from all_calls import least_cost, random_case
from apart import Apart, assert_same
from checks import count_outcomes
from grids import hard_day
from pytest import approx

import coupling
from coupling.trials import rows

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")

#: How to clear, and how near to the least cost that comes.
WAYS = {
    "central": (coupling.clear_centrally, 2e-6),
    "offers": (coupling.couple, 2e-6),
    "admm": (partial(coupling.couple, mechanism="admm"), 2e-6),
    "coupled": (partial(coupling.couple, day_ahead="coupled"), 2e-6),
    "admm, coupled": (partial(coupling.couple, mechanism="admm", day_ahead="coupled"), 2e-6),
    "nets": (lambda net, **settings: coupling.couple(coupling.split(net), **settings), 2e-6),
}


def total(ds, name):
    return float((ds.get("duration_h", 1.0) * ds[name]).sum())


def settings_of(case):
    return case.settings | {"reserve": coupling.Options(**case.terms)}


def assert_sound(net, ds, cost, accuracy):
    assert ds.converged
    assert total(ds, "cost") + total(ds, "unmet_call_penalty") == approx(cost, rel=accuracy)
    audit = coupling.audit(net, ds)
    assert audit.passed, audit.check_value.to_series()[~audit.check_passed.values].to_dict()


def settled_fairly(net, ds, cost):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The areas can't all hold their own reserve")
        settled = coupling.settle(net, ds)
    assert total(settled, "payment") == approx(0, abs=1e-6 * cost)
    for name in ("gain", "option_gain"):
        for area in settled.area.values:
            assert total(settled.sel(area=area), name) > -2e-5 * cost, (name, area)
    return settled


def assert_names_calls(error, unmet_mw, is_linked):
    """It lists five at most, and those of linked periods with their period."""
    named = re.findall(r"the call '[\w ]+'(.*?) is missed by ([\d.]+) MW", str(error))
    assert named and error.unmet_call_mw, error
    assert all(bool(period) == is_linked for period, _ in named), error
    named_mw = sum(float(mw) for _, mw in named)
    assert named_mw == approx(unmet_mw, abs=0.05) or (len(named) == 5 and named_mw < unmet_mw)


def check(seed, way="offers", settles=True):
    case, (clear, accuracy) = random_case(seed), WAYS[way]
    cost, unmet_mw = least_cost(case)
    if cost is None:
        with pytest.raises(coupling.InfeasibleError) as refusal:
            clear(case.net, **settings_of(case))
        if unmet_mw is None:
            return ["infeasible day-ahead"]
        assert_names_calls(refusal.value, unmet_mw, "day" in case.traits)
        return ["infeasible intraday"]
    ds = clear(case.net, **settings_of(case))
    net = coupling.split(case.net) if way == "nets" else case.net
    assert_sound(net, ds, cost, accuracy)
    if settles:
        settled_fairly(net, ds, cost)
    return ["certified"]


def check_apart(seed, folder):
    """Operators disclose no more than they must."""
    case = random_case(seed)
    nets, own, cost = coupling.split(case.net), settings_of(case), least_cost(case)[0]
    rules = ("reserve", "activation_min", "window_min", "contingencies", "emergency_rating")
    common = {name: own.pop(name) for name in rules if name in own}
    market = Apart(folder, nets)
    del market.own["disclose"]
    own |= {"disclose": "boundaries,outages"} if "outages" in case.traits else {}
    ties, areas = market.run(None, own, **common)
    merged = coupling.merge([ties, *areas.values()])
    assert_sound(nets, merged, cost, WAYS["admm"][1])
    assert_same(merged, settled_fairly(nets, merged, cost), ["payment", "gain"], 1e-4 * cost)


def check_day(seed):
    """Stores, ramps, interfaces, DC links and awkward numbers: the rounds against one operator."""
    net, day, given = hard_day(seed)
    terms = coupling.Options(
        fee=(seed % 3 == 1) * net.poly_cost.cp1_eur_per_mw.abs().median() / 10, trade=seed % 4 > 0
    )
    settings = {
        "profiles": day[:3],
        "reserve": terms,
        "cv": 0.05,
        "value_of_lost_load": given.get("value_of_lost_load"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coupling.CouplingWarning)
        try:
            central = coupling.clear_centrally(net, **settings)
        except coupling.InfeasibleError:
            with pytest.raises(coupling.InfeasibleError):
                coupling.couple(net, **settings)
            return ["infeasible intraday"]
        ds = coupling.couple(net, **settings, actual=day[:3].assign(load=1.03 * day.load))
        settled = coupling.settle(net, ds)
    scale = float(
        abs(central.area_cost).sum() + abs(central.price).mean() * central.demand_mw.sum()
    )
    totals = [
        result.duration_h @ (result.cost + result.unmet_call_penalty.sum("area"))
        for result in (ds, central)
    ]
    assert ds.converged and float(totals[0]) == approx(float(totals[1]), abs=2e-6 * scale)
    for result in (central, ds):
        audit = coupling.audit(net, result, tolerance=1e-3)
        assert audit.passed, audit.check_value.to_pandas()
    assert not (settled.duration_h @ settled.option_gain < -1e-5 * scale).any()
    assert not (settled.total_gain < -1e-5 * scale).any() and ds.realised_cost.notnull().all()
    return ["certified"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_hard_days(seed):
    check_day(seed)


def slow(*cases):
    return [pytest.param(*case, marks=pytest.mark.slow) for case in cases]


@pytest.mark.parametrize(
    ("way", "seed"),
    [
        *(("central", seed) for seed in (2, 6, 10, 20, 30)),
        ("offers", 16),  # an interface has a DC tie, and its to-side keeps it
        ("admm", 25),
        *slow(*(("central", seed) for seed in (0, 5, 8, 12, 22, 31, 246, 295, 301))),
        *slow(*(("offers", seed) for seed in (3, 5, 6, 7, 9, 20, 27, 29))),
        *slow(*(("admm", seed) for seed in (1, 2, 10, 30))),
        *slow(("coupled", 0), ("coupled", 11)),  # in 11, an area needs trade in some periods only
        # Without trade, their areas can only just keep the day-ahead flows.
        *slow(("admm, coupled", 19), ("admm, coupled", 505), ("coupled", 505)),
        *slow(*(("nets", seed) for seed in (11, 16, 22, 30))),
    ],
)
def test_the_cost_is_that_of_a_solver_with_all_calls(way, seed):
    check(seed, way)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3, 16])
def test_operators_apart(tmp_path, seed):
    check_apart(seed, tmp_path)


@pytest.fixture
def new_rows(monkeypatch):
    """It fills with those that each trial gives the market."""
    found, revision = [], rows.Revision

    def recorded(stays, new, *others):
        found.append(new)
        return revision(stays, new, *others)

    monkeypatch.setattr(rows, "Revision", recorded)
    return found


@pytest.mark.parametrize(
    ("way", "seed"),
    [("central", 2), *slow(("central", 5), ("offers", 2), ("offers", 10), ("admm", 16))],
)
def test_a_call_with_moves_of_its_own(monkeypatch, new_rows, way, seed):
    monkeypatch.setattr(rows, "_MOST_FAILURES", 0)
    check(seed, way, settles=False)
    assert any(map(len, new_rows)) and all(new.has_moves.all() for new in new_rows)


@pytest.mark.parametrize("way", ["central", *slow(("offers",))])
def test_a_call_that_gets_several_cuts_at_once(new_rows, way):
    check(10, way, settles=False)
    cuts = (new.call[~new.has_moves].tolist() for new in new_rows)
    assert any(len(calls) > len(set(calls)) for calls in cuts)


if __name__ == "__main__":
    count_outcomes(check)
