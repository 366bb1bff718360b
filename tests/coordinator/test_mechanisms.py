"""admm and offers against the central benchmark."""

import json
import time

import numpy as np
import pandapower as pp
import pytest
import xarray as xr
from checks import assert_flows_are_pandapowers, assert_matches_central
from grids import add_gen, add_lines, buses, random_net, rescaled, two_bus
from hypothesis import example, given, settings
from hypothesis import strategies as st

import coupling
from coupling.operator.area_model import AreaModel

COST = {"offers": 2e-6, "admm": 1e-5}
both = pytest.mark.parametrize("mechanism", ["offers", "admm"])


@pytest.mark.parametrize(("mechanism", "most_rounds"), [("offers", 15), ("admm", 100)])
@pytest.mark.parametrize("name", ["rts96", "rts96-uneven"])
@pytest.mark.parametrize("reserve", ["aggregate", "deliverable"])
def test_rts96(network, name, reserve, mechanism, most_rounds):
    net = network(name)
    ds = coupling.couple(net, mechanism=mechanism, reserve=reserve)
    assert_matches_central(ds, coupling.clear_centrally(net, reserve=reserve), COST[mechanism])
    assert ds.rounds <= most_rounds
    assert ds.local_solves >= 3 * ds.rounds
    assert coupling.audit(net, ds).passed


def test_offers_proves_its_result(coupled, central):
    assert coupled.attrs["mechanism"] == "offers"
    assert 0 <= coupled.gap <= 1e-6
    assert (coupled.round_lower_bound <= central.cost * (1 + 1e-9)).all()
    assert (coupled.round_lower_bound.diff("round") >= 0).all()


@pytest.mark.parametrize("name", ["case118", "case300"])
@pytest.mark.slow
def test_three_automatic_areas(network, name):
    net = network(name)
    assert_matches_central(coupling.couple(net, areas=3), coupling.clear_centrally(net, areas=3))


@both
@settings(max_examples=6)
@example(seed=2545, reserve="deliverable", start="day_ahead", decades=1.0)  # a hair from a kink
@given(
    seed=st.integers(0, 10_000),
    reserve=st.sampled_from(["aggregate", "deliverable"]),
    start=st.sampled_from(["day_ahead", "flat"]),
    decades=st.sampled_from([1.0, 3.0]),
)
@pytest.mark.slow
def test_random_grids(mechanism, seed, reserve, start, decades):
    net = random_net(seed, decades=decades)
    try:
        central = coupling.clear_centrally(net, reserve=reserve)
    except coupling.InfeasibleError as error:
        with pytest.raises(coupling.InfeasibleError) as caught:
            coupling.couple(net, mechanism=mechanism, reserve=reserve, start=start)
        assert caught.value.shortfall_mw == pytest.approx(error.shortfall_mw)
        return
    ds = coupling.couple(net, mechanism=mechanism, reserve=reserve, start=start)
    assert_matches_central(ds, central, COST[mechanism], price=None)
    verdict = coupling.audit(net, ds)
    assert verdict.passed
    # Prices may differ only where they aren't unique: then these are exact duals as well.
    assert abs(ds.price - central.price).max() <= 0.02 or verdict.kkt_residual < 2e-5
    money = coupling.settle(net, ds)
    assert abs(money.payment.sum()) <= 1e-9 * ds.cost
    assert (money.gain.fillna(0) >= -COST[mechanism] * ds.cost).all()


@both
@pytest.mark.parametrize(("money", "power"), [(100, 1), (1e-3, 1), (1, 0.01)])
@pytest.mark.slow
def test_units_dont_matter(uneven, mechanism, money, power):
    base = coupling.couple(uneven, mechanism=mechanism)
    ds = coupling.couple(rescaled(uneven, money, power), mechanism=mechanism)
    convex = uneven.poly_cost.cp2_eur_per_mw2.values > 0
    np.testing.assert_allclose(ds.p_mw[convex] / power, base.p_mw[convex], atol=0.2)
    assert float(ds.cost) == pytest.approx(float(base.cost) * money * power, rel=COST[mechanism])
    assert abs(ds.rounds - base.rounds) <= 0.3 * base.rounds


def test_the_same_input_gives_the_same_result(uneven, coupled):
    xr.testing.assert_identical(coupling.couple(uneven), coupled)


def awkward_net():
    """A transit area with no unit and in two pieces, parallel and unlimited ties, linear costs."""
    net = buses("A", "A", "T", "T", "B")
    add_lines(
        net,
        [0, 0, 0, 2, 1, 3],
        [1, 2, 2, 4, 3, 4],
        [5, 10, 20, 10, 10, 10],
        [200, 90, 90, np.nan, np.nan, 90],
    )
    add_gen(net, 0, 10.0)
    add_gen(net, 1, 14.0)
    add_gen(net, 4, 40.0, ramp_mw_per_min=0.1)
    pp.create_loads(net, [1, 2, 4], [50.0, 20.0, 160.0])
    return net


@both
@pytest.mark.parametrize("reserve", ["aggregate", "deliverable"])
def test_awkward_areas(mechanism, reserve):
    net = awkward_net()
    ds = coupling.couple(net, mechanism=mechanism, reserve=reserve, cv=0.02)
    assert_matches_central(
        ds, coupling.clear_centrally(net, reserve=reserve, cv=0.02), COST[mechanism]
    )
    assert not coupling.settle(net, ds).feasible_without_trade.sel(area="T")


@pytest.mark.parametrize("mechanism", ["offers", "admm", "paper"])
def test_a_single_area(uneven, mechanism):
    ds = coupling.couple(uneven, areas=1, mechanism=mechanism, reserve="aggregate")
    assert_matches_central(ds, coupling.clear_centrally(uneven, areas=1, reserve="aggregate"))
    assert ds.rounds == 1


def test_the_schedule_is_a_power_flow(uneven):
    ds = coupling.couple(uneven, cv=0, reserve="deliverable", start="flat")
    solved = assert_flows_are_pandapowers(uneven, ds.p_mw, ds.flow_mw, atol=1e-4)
    np.testing.assert_allclose(ds.angle_degree, solved.res_bus.va_degree, atol=1e-5)


@pytest.mark.parametrize(("mechanism", "most_rounds"), [("offers", 15), ("admm", 100)])
@pytest.mark.parametrize(("reserve", "short"), [("as_printed", 187.81), ("aggregate", 190.34)])
def test_an_infeasible_market_is_recognised_by_the_mechanism(
    uneven, mechanism, most_rounds, reserve, short
):
    rounds = []
    with pytest.raises(
        coupling.InfeasibleError, match=rf"area B by {short} MW.*areas proved"
    ) as caught:
        coupling.couple(
            uneven,
            cv={"B": 0.3},
            reserve=reserve,
            mechanism=mechanism,
            progress=lambda k, _: rounds.append(k),
        )
    assert list(caught.value.shortfall_mw) == ["B"]
    assert len(rounds) < most_rounds


@pytest.mark.parametrize("mechanism", ["offers", "admm", "paper", None])
def test_the_missing_reserve_is_exact(mechanism):
    net = two_bus(100, reserve_b=850)  # B needs 1150 MW, has 1000, and can import 100
    with pytest.raises(coupling.InfeasibleError, match=r"area B by 50\.00 MW") as caught:
        coupling.couple(
            net, mechanism=mechanism, max_rounds=50, reserve="aggregate"
        ) if mechanism else coupling.clear_centrally(net, reserve="aggregate")
    assert caught.value.shortfall_mw == pytest.approx({"B": 50})


@pytest.mark.parametrize("start", ["day_ahead", "flat"])
def test_stopped_early_offers_gives_its_best_feasible_schedule(uneven, central_aggregate, start):
    costs = [183472.05]  # without trade
    for rounds in (1, 2, 3):
        with pytest.warns(coupling.NotConvergedWarning, match="best feasible schedule"):
            ds = coupling.couple(uneven, max_rounds=rounds, start=start, reserve="aggregate")
        assert ds.feasible
        assert not ds.converged
        assert ds.lower_bound <= central_aggregate.cost <= ds.cost <= costs[-1]
        verdict = coupling.audit(uneven, ds)
        assert max(verdict.infeasibility_mw, verdict.tie_disagreement_mw) < 1e-4
        costs.append(float(ds.cost))


def test_stopped_early_it_finds_other_angles_for_the_day_ahead_flows(uneven):
    with pytest.warns(coupling.NotConvergedWarning, match="best feasible schedule"):
        ds = coupling.couple(uneven, max_rounds=1, reserve="deliverable")
    assert coupling.audit(uneven, ds).infeasibility_mw < 1e-4


def test_stopped_early_with_no_schedule_it_says_so(uneven):
    with pytest.warns(coupling.NotConvergedWarning, match="no feasible schedule"):
        ds = coupling.couple(
            uneven, max_rounds=1, start="flat", cv={"B": 0.24}, reserve="aggregate"
        )
    assert not ds.feasible
    assert np.isnan(ds.gap)


@both
def test_the_log_holds_all_that_was_counted(tmp_path, mechanism):
    ds = coupling.couple(
        two_bus(200, 0, 150), mechanism=mechanism, message_log=tmp_path / "log", reserve="aggregate"
    )
    entries = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    said = [entry["disclosed"] for entry in entries if entry["received"]["kind"] != "Close"]
    numbers = sum(
        np.size(v) for each in said for name, v in each.items() if name != "kind" and v is not None
    )
    assert 8 * numbers == ds.bytes_exchanged
    assert {each["kind"] for each in said} == {
        "Opening",
        "OfferList" if mechanism == "offers" else "Quote",
    }
    assert max(entry["round"] for entry in entries) == ds.rounds


def test_the_progress_line_runs_within_a_round(monkeypatch, capsys):
    probe, shown = AreaModel.probe, []

    def slow(self, terms, moves):
        capsys.readouterr()
        for _ in range(1000):
            if any(shown):
                break
            time.sleep(0.01)
            shown.append(capsys.readouterr().err)
        return probe(self, terms, moves)

    monkeypatch.setattr("coupling.progress._REFRESH_S", 0.01)
    monkeypatch.setattr(AreaModel, "probe", slow)
    coupling.couple(two_bus(200, 0, 150), progress=True)
    assert "round 1" in shown[-1]
