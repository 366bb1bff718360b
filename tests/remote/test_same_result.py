"""Operators that run apart reach what `couple` and `settle` give for their nets.

`python -m remote.test_same_result 100`, in `tests/`, checks that many seeded grids and days.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from apart import Apart, assert_same
from checks import count_outcomes, unchanged
from days import add_store, cap_on_a, table, two_areas
from grids import hard_day, hard_net, random_net, two_bus
from market.test_separate_nets import awkward_border, pair
from operators.test_black_box import Exponential
from pytest import approx

import coupling
from coupling.report.page import report_page
from coupling.results.schema import SETTLEMENT

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")

COMMON = ("mechanism", "max_rounds", "start", "reserve", "window_min", "contingencies")
COMMON += ("emergency_rating", "activation_min", "balancing")
#: These need the whole grid, or are worded for one area.
NOT_KNOWN_APART = {"reserve_overload_mw", "worst_loading_percent", "worst_outage", "warnings"}


def compared(folder, nets, own=None, together=None, **settings):
    """The merged result, once it has been checked against that of one process."""
    common = {name: settings[name] for name in COMMON if name in settings}
    of_all = {name: value for name, value in settings.items() if name not in common}
    files = {area: (own or {}).get(area, {}) | {"output": folder / f"{area}.nc"} for area in nets}
    ties, areas = Apart(folder, nets).run(files, of_all, **common, output=folder / "ties.nc")
    merged = coupling.merge([folder / f"{name}.nc" for name in (*nets, "ties")])
    expected = coupling.couple(nets, **settings | (together or {}))
    # Each area on an interface has its own dual of it. They agree as far as the rounds have come.
    of_interfaces = {"min_interface_dual", "max_interface_dual", "tie_flow_dual"}
    accuracy = 1e-6 * float(np.abs(expected.price).max())
    assert_same(merged, expected, of_interfaces, accuracy)
    if "secure" in expected:
        merged = merged.sortby("skipped_outage")
        expected = expected.sortby("skipped_outage")
        # An area has its own copy of a relayed flow, which may differ by the mismatch.
        assert_same(merged, expected, ["pair_flow_mw"], 2 * float(expected.mismatch_mw) + 1e-6)
    exact = set(expected.variables) - NOT_KNOWN_APART - of_interfaces - {"pair_flow_mw"}
    assert_same(merged, expected, exact)
    assert_same(ties, merged, set(ties.variables) - {"warnings"})
    assert_same(coupling.merge(areas.values()), expected, ["lower_bound"] * bool(expected.feasible))
    if "secure" in expected:
        known = merged.worst_loading_percent.notnull()
        assert_same(merged, expected.where(known), ["worst_loading_percent"], 1e-2)

    functions = {k: v for k, v in (together or {}).items() if k in ("markets", "constraints")}
    settled = coupling.settle(nets, expected, **functions)
    # Each finds the market without trade from a start of its own, so they agree as far as a gap.
    gap = 1e-5 * float(np.abs(settled.cost_without_trade.fillna(settled.cost_with_trade)).sum())
    assert_same(merged, settled, ["feasible_without_trade"])
    assert_same(merged, settled, ["congestion_rent"])
    rent_noise = max(gap, accuracy) if "call" in merged.dims else 1e-6  # of the ties without trade
    assert_same(merged, settled, ["traded_congestion_rent"], rent_noise)
    total_gain, expected_gain = (float(ds.gain.sum()) for ds in (merged, settled))
    assert total_gain == approx(expected_gain, abs=gap) or not merged.feasible_without_trade.all()
    assert float(abs(ties.payment.sum("area")).max()) < 1e-6
    return merged, settled, ties, areas


def assert_same_payments(merged, settled, tolerance=0.02):
    assert_same(merged, settled, SETTLEMENT, tolerance)


@pytest.mark.slow
def test_rts(tmp_path, uneven):
    nets = coupling.split(uneven)
    with unchanged(nets["A"]):
        merged, settled, ties, areas = compared(
            tmp_path, nets, {"B": {"cv": 0.04}}, {"cv": {"B": 0.04}}, reserve="aggregate"
        )
    assert_same_payments(merged, settled)
    assert float(ties.day_ahead_cost) == approx(160_375.53, abs=0.01) and ties.gap < 1e-6
    assert merged.attrs["cv"] == '{"A": 0.06, "B": 0.04, "C": 0.06}'
    assert coupling.audit(uneven, merged).passed

    assert set(ties.dims) == {"area", "tie", "round", "end"}
    assert not {"area_cost", "gain", "local_solves"} & set(ties.variables)
    assert list(areas["A"].bus) == list(uneven.bus.index[uneven.bus.area == "A"])
    assert float(areas["A"].cost) == float(merged.area_cost.sel(area="A"))
    assert not {"lower_bound", "round_cost"} & set(areas["A"].variables)  # they sum all areas
    for ds, words in ((ties, "payments add up"), (areas["A"], "area A alone"), (merged, "Gains")):
        assert words in report_page(ds)
    assert len(coupling.export(areas["C"])["ties"]) == 2 and len(coupling.export(ties)["ties"]) == 5
    with pytest.raises(coupling.InputError, match="merge"):
        coupling.audit(nets, areas["A"])


def renumbered(nets):
    """Each net counts its elements from 0, as operators' own files do."""
    for net in nets.values():
        pp.toolbox.create_continuous_elements_index(net)
    return nets


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["offers", "admm"])
def test_outages_between_nets_whose_labels_collide(tmp_path, uneven, mechanism):
    nets = renumbered(coupling.split(uneven))
    # With linear costs, A has several schedules of one cost without trade. They load a priced
    # outage differently, so its payment would depend on which of them is found.
    for net in nets.values():
        net.poly_cost["cp2_eur_per_mw2"] += 0.01
    merged, settled, _, areas = compared(
        tmp_path, nets, contingencies="all", mechanism=mechanism, reserve="aggregate"
    )
    assert merged.secure and merged.sizes["pair"] and coupling.audit(nets, merged).passed
    assert "A/gen:0" in merged.unit and "gen:0" in areas["A"].unit
    if mechanism == "offers":  # admm stops further from the optimum
        assert_same_payments(merged, settled, 1.0)
    assert_same(merged, settled, set(SETTLEMENT) - {"payment", "gain"}, 0.02)
    assert (merged.gain > 0).all()
    assert "own area knows only" in report_page(areas["A"])


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"contingencies": "all", "emergency_rating": 1.3}])
def test_every_kind_of_branch_and_a_shared_interface(tmp_path, settings):
    merged, settled, *_ = compared(tmp_path, coupling.split(awkward_border()), **settings)
    assert_same_payments(merged, settled, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", ["offers", "admm"])
def test_a_linked_day_with_an_update_and_a_constraint(tmp_path, mechanism):
    net = two_areas(((0, 10, 200), (1, 100, 300)), (0, 150), ramp=0.5)
    add_store(net, 1, 20, 40, 50, charge_efficiency=0.9)
    day, trip = table({"load": [1, 0.9, 1.1]}, "30min"), table({"gen:0 on": [1, 0, 1]}, "30min")
    own = {"A": {"update": trip, "constraints": cap_on_a(145)["A"]}, "B": {"profiles": day}}
    together = {"profiles": {"B": day}, "update": {"A": trip}, "constraints": cap_on_a(145)}
    merged, settled, ties, areas = compared(
        tmp_path, coupling.split(net), own, together, mechanism=mechanism, cv=0.01
    )
    assert_same_payments(merged, settled)
    assert "cap_dual" in areas["A"] and "cap_dual" not in areas["B"]
    if mechanism == "offers":
        assert "Stored energy" in report_page(areas["B"]) and "3 periods" in report_page(ties)
        assert len(coupling.export(ties)["areas"]) == 6


@pytest.mark.slow
def test_two_areas_constraints_of_one_name(tmp_path):
    def cap(model, data):
        model.add_constraints(model.variables["p"].sel(unit=data.unit) <= 160, name="cap")

    own, together = {a: {"constraints": cap} for a in "AB"}, {"constraints": {"A": cap, "B": cap}}
    merged, *_ = compared(tmp_path, pair(), own, together, cv=0.0)
    assert merged.cap_dual.sel(area="A", unit="A/gen:0") == approx(40, abs=1e-3)


def test_a_black_box(tmp_path):
    own, together = {"B": {"market": Exponential}}, {"markets": {"B": Exponential}}
    merged, settled, ties, _ = compared(tmp_path, coupling.split(two_bus(180)), own, together)
    assert ties.capacity_price.item() == approx(20 * np.exp(0.4) - 25.2, abs=0.01)
    assert_same_payments(merged, settled)


@pytest.mark.slow
def test_an_area_that_needs_trade_and_a_border_with_no_partner(tmp_path):
    nets = coupling.split(two_areas(((0, 10, 1000), (1, 50, 5))))
    nets = {7: nets["A"], 12: nets["B"]}
    outer = pp.create_bus(nets[7], 220.0, border="Y")
    pp.create_line_from_parameters(nets[7], 0, outer, 1, 0, 10, 0, 100)
    errors = coupling.Empirical(pd.DataFrame({"area:7": np.linspace(-9, 9, 99)}))
    with pytest.warns(coupling.CouplingWarning, match="border bus Y"):
        merged, settled, *_ = compared(
            tmp_path,
            nets,
            {7: {"uncertainty": errors}},
            {"uncertainty": {7: errors}},
            reserve="aggregate",
        )
    assert merged.shortfall_without_trade_mw.sel(area=12) > 4
    assert_same_payments(merged, settled)


@pytest.mark.slow
def test_an_operator_narrows_its_own_outages_and_ties_stay(tmp_path):
    nets = coupling.split(awkward_border())
    own = {"A": {"contingencies": [], "monitored": ["line:0"]}}
    _, areas = Apart(tmp_path, nets).run(own, contingencies="all", emergency_rating=1.3)
    outage = areas["A"].branch_outage.to_series()
    assert outage["line:0"] == "" and outage["line:2"] == "line:2"
    assert areas["B"].branch_outage.sel(branch="line:1") == "line:1"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coupling.NotConvergedWarning")
def test_a_market_that_is_stopped_early_says_so(tmp_path):
    merged, _, ties, areas = compared(
        tmp_path, coupling.split(two_bus(200, 0, 150)), max_rounds=1, reserve="aggregate"
    )
    for ds in (merged, ties, areas["A"]):
        assert not ds.converged and "did not converge in 1 rounds" in ds.warnings.item()


@pytest.mark.slow
def test_every_party_hears_who_is_short(tmp_path):
    coordinator, operators = Apart(tmp_path, pair()).start({"B": {"cv": 4.0}})
    with pytest.raises(coupling.InfeasibleError) as together:
        coupling.couple(pair(), cv={"B": 4.0})
    for party in (coordinator, *operators.values()):
        assert isinstance(party.exception(), coupling.InfeasibleError)
        assert str(together.value) in str(party.exception())


def test_merge_takes_all_results_of_one_market(tmp_path, coupled):
    market = Apart(tmp_path, pair())
    (ties, first), (_, second) = market.run(), market.run(of_all={"cv": 0.0})
    assert float(coupling.merge(second.values()).cost) == approx(180 * 10 + 120 * 50)
    for results, message in (
        ([first["A"], ties], "area B is missing"),
        ([first["A"], second["B"]], "different markets"),
        ([first["A"], first["B"], first["A"].copy()], "area A is given twice"),
        ([coupled], "no result of `join`"),
        (first["A"], "a list"),
        ([], "no result"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            coupling.merge(results)


def check(seed):
    warnings.simplefilter("ignore", coupling.CouplingWarning)
    own = together = None
    if seed % 4 == 0:
        net, day, settings = hard_day(seed)
        day = day[[name for name in day if ":" not in name and "@" not in name]]
        settings["profiles"], together = day, {"profiles": dict.fromkeys(coupling.split(net), day)}
    elif seed % 4 == 1:
        net, settings = random_net(seed), {"contingencies": "all", "emergency_rating": 1.6}
    else:
        net, settings, _ = hard_net(seed)
    nets = coupling.split(net)
    by_area = {name: value for name, value in settings.items() if isinstance(value, dict)}
    own = {area: {k: v[area] for k, v in by_area.items() if area in v} for area in nets}
    settings = {name: value for name, value in settings.items() if name not in by_area}
    together = (together or {}) | by_area
    with tempfile.TemporaryDirectory() as folder:
        try:
            compared(Path(folder), nets, own, together, **settings)
        except coupling.InfeasibleError:
            with pytest.raises(coupling.InfeasibleError):
                coupling.couple(nets, **settings | together)
            return ["infeasible"]
    return ["the same"]


@pytest.mark.slow
def test_seeded_grids_and_days():
    with warnings.catch_warnings():
        assert [check(seed)[-1] for seed in range(6)].count("the same") >= 3


if __name__ == "__main__":
    count_outcomes(check)
