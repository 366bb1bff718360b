"""A user's own market in an area's place."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from grids import add_gen, add_store, two_bus
from scipy.optimize import brentq, minimize_scalar

import coupling

EXAMPLES = Path(__file__).parents[2] / "examples"
ZonalMarket = runpy.run_path(str(EXAMPLES / "own_market.py"))["ZonalMarket"]
LinkedZone = runpy.run_path(str(EXAMPLES / "linked_market.py"))["LinkedZone"]


class Exponential:
    """One bus on the to-side of one tie, whose cost 6000 exp(p / 300) no QP can express."""

    def __init__(self, area):
        self.demand = float(area.demand_mw.sum())

    def answer(self, terms):
        def objective(flow):
            own = terms.cost_weight * 6000 * np.exp((self.demand - flow) / 300)
            penalty = terms.penalty[0, 0] * (flow - terms.target[0, 0]) ** 2 / 2
            return (
                own
                - terms.price[0, 0] * flow
                + penalty
                + terms.toll[0] * abs(flow - terms.toll_free_mw[0])
            )

        bounds = max(terms.lower[0, 0], -1e3), min(terms.upper[0, 0], self.demand)
        flow = minimize_scalar(objective, bounds=bounds, options={"xatol": 1e-10}).x
        if terms.far_angle_rad is not None:
            angle = terms.far_angle_rad[0] * 1000 - flow / 2
        else:
            pull = terms.price[1, 0] / terms.penalty[1, 0] if terms.penalty[1, 0] else 0.0
            angle = np.clip(terms.target[1, 0] + pull, terms.lower[1, 0], terms.upper[1, 0])
        marginal = 20 * np.exp((self.demand - flow) / 300)
        return coupling.Answer(np.array([[flow], [angle]]), 300 * marginal, np.array([marginal]))


@pytest.mark.parametrize(
    ("mechanism", "apart"), [("offers", False), ("admm", False), ("paper", False), ("offers", True)]
)
def test_a_black_box_reaches_the_closed_form(mechanism, apart):
    flow = brentq(lambda f: 10 + 0.04 * (200 + f) - 20 * np.exp((300 - f) / 300), 0, 300)
    net = coupling.split(two_bus(400)) if apart else two_bus(400)
    ds = coupling.couple(net, mechanism=mechanism, markets={"B": Exponential})
    assert float(ds.tie_flow_mw[0]) == pytest.approx(flow, abs=0.1)
    np.testing.assert_allclose(ds.price, 10 + 0.04 * (200 + flow), atol=0.02)
    assert np.isnan(ds.p_mw.sel(unit="gen:1"))


def test_a_checkpoint_knows_what_a_black_box_does(tmp_path):
    def market(more_mw):
        def factory(area):
            return Exponential(area.assign(demand_mw=area.demand_mw + more_mw))

        return {"B": factory}

    for _ in range(2):
        coupling.sweep(two_bus(400), cv=[0], markets=market(0), checkpoint=tmp_path)
    with pytest.raises(coupling.InputError, match="differs in markets"):
        coupling.sweep(two_bus(400), cv=[0], markets=market(10), checkpoint=tmp_path)


def test_a_black_box_gets_a_capacity_price_and_a_settlement():
    net, markets = two_bus(180), {"B": Exponential}
    ds = coupling.couple(net, markets=markets)
    assert float(ds.capacity_price[0]) == pytest.approx(20 * np.exp(0.4) - 25.2, abs=0.01)
    assert (coupling.settle(net, ds, markets=markets).gain > 0).all()
    for analyse in (coupling.settle, coupling.audit, coupling.stress_test):
        with pytest.raises(coupling.InputError, match=r"area B .*black box"):
            analyse(net, ds)


@pytest.mark.slow
def test_the_example_agrees_under_two_mechanisms(uneven):
    offers, admm = (
        coupling.couple(uneven, mechanism=m, markets={"B": ZonalMarket}) for m in ("offers", "admm")
    )
    assert offers.gap <= 1e-6
    assert float(admm.cost) == pytest.approx(float(offers.cost), rel=1e-5)
    assert np.ptp(offers.price.values[offers.bus_area == "B"]) == 0


def test_a_factory_gets_only_its_own_area(uneven):
    seen = []

    def factory(area):
        seen.append(area)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        coupling.couple(uneven, markets={"C": factory})
    assert all(
        node.startswith("bus:3") for node in [*seen[0].node.values, *seen[0].unit_node.values]
    )
    assert seen[0].sizes["tie"] == 2


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (None, coupling.InfeasibleError, "Area B has no feasible schedule in round 1"),
        (3.0, coupling.InputError, "area B returned a float"),
        (coupling.Answer(np.zeros(2), 0.0, np.zeros(1)), coupling.InputError, r"shape \(2, 1\)"),
        (coupling.Answer(np.zeros((2, 1)), np.nan, np.zeros(1)), coupling.InputError, "cost=nan"),
        (coupling.Answer(np.full((2, 1), 999.0), 0.0, np.zeros(1)), coupling.InputError, "outside"),
    ],
)
def test_a_bad_answer_names_the_area(answer, error, message):
    class Broken:
        def __init__(self, area):
            pass

        def answer(self, terms):
            return answer

    with pytest.raises(error, match=message):
        coupling.couple(two_bus(400), mechanism="admm", markets={"B": Broken})


@pytest.mark.parametrize("mechanism", ["offers", "admm"])
@pytest.mark.slow
def test_a_linked_black_box_keeps_its_ramps_and_its_store(mechanism):
    net = two_bus(130.0, 10.0, 20.0)
    net.gen["ramp_mw_per_min"] = [np.nan, 1.5]
    add_store(net, 1, 40.0, 30.0)
    day = pd.DataFrame({"load": [0.5, 1.1, 1.2, 0.6], "duration_h": [1, 1, 1, 0.5]})
    day.index = pd.date_range("2026-01-05", periods=4, freq="h")
    markets, settings = {"B": LinkedZone}, {"profiles": day, "window_min": 1e4}
    ds = coupling.couple(net, **settings, markets=markets, mechanism=mechanism)
    central = coupling.clear_centrally(net, **settings, reserve="deliverable")
    assert float(ds.total_cost) == pytest.approx(float(central.total_cost), rel=1e-5)
    np.testing.assert_allclose(ds.energy_mwh, central.energy_mwh, atol=0.5)
    np.testing.assert_allclose(ds.price, central.price, atol=0.05)
    assert central.period_ramp_up_dual.max() > 0.1
    assert (coupling.settle(net, ds, markets=markets).total_gain > -0.05).all()


def test_a_black_box_for_one_period_is_made_for_each_period():
    net, day = two_bus(130.0, 10.0, 20.0), pd.DataFrame({"load": [0.5, 1.0]})
    add_gen(net, 1, 25.0, 0.02)
    markets = {"B": ZonalMarket}
    with pytest.warns(coupling.CouplingWarning, match="nothing links its periods"):
        ds = coupling.couple(net, profiles=day, markets=markets)
    np.testing.assert_allclose(ds.cost, coupling.run_series(net, day, markets=markets).cost, 1e-5)
