"""Algorithm 1 and the paper's claims."""

import numpy as np
import pytest
from grids import add_gen, add_lines, buses, two_bus
from pandapower import create_loads

import coupling
from coupling.benchmark.central import CentralModel
from coupling.coordinator.choice import Method
from coupling.coordinator.paper import trade_terms
from coupling.grid.arrays import DIM
from coupling.grid.split import area_grid
from coupling.market.preparing import checked_grid
from coupling.model.boundary import ties_of
from coupling.model.settings import Settings
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.paper import PaperModel
from coupling.results.restore import restore

unconverged = pytest.mark.filterwarnings("ignore::coupling.NotConvergedWarning")

# limit, reserves, day-ahead flow, optimal flow, cost, capacity price
TWO_BUS = [
    (400, (0, 150), 175, 250, 13350, 0),
    (200, (0, 150), 175, 200, 13450, 4),
    (100, (250, 0), 100, 50, 16250, 0),
]


@pytest.mark.parametrize(("limit", "reserves", "day_ahead", "flow", "cost", "price"), TWO_BUS)
@pytest.mark.parametrize("mechanism", ["central", "offers", "admm", "flow rule"])
@pytest.mark.slow
def test_two_buses_reach_their_closed_forms(
    mechanism, limit, reserves, day_ahead, flow, cost, price
):
    net = two_bus(limit, *reserves)
    if mechanism == "flow rule":
        mechanism = coupling.Paper(beta=0.03, capacity_rule="flow")
    ds = (
        coupling.clear_centrally(net, reserve="aggregate")
        if mechanism == "central"
        else coupling.couple(net, mechanism=mechanism, reserve="aggregate")
    )
    assert float(ds.day_ahead_tie_flow_mw[0]) == pytest.approx(day_ahead)
    assert float(ds.tie_flow_mw[0]) == pytest.approx(flow, abs=0.05)
    assert float(ds.cost) == pytest.approx(cost, abs=0.5)
    assert float(ds.capacity_price[0]) == pytest.approx(price, abs=0.02)


@pytest.mark.parametrize(("limit", "reserves", "day_ahead", "flow", "cost", "price"), TWO_BUS[:2])
def test_printed_rule_reaches_the_first_two(limit, reserves, day_ahead, flow, cost, price):
    ds = coupling.couple(two_bus(limit, *reserves), mechanism=coupling.Paper(beta=0.03))
    assert float(ds.tie_flow_mw[0]) == pytest.approx(flow, abs=0.05)
    assert float(ds.cost) == pytest.approx(cost, abs=0.5)
    assert float(ds.capacity_price[0]) == pytest.approx(price, abs=0.02)


def test_printed_rule_oscillates_with_a_large_beta():
    with pytest.warns(coupling.NotConvergedWarning, match="no feasible schedule"):
        ds = coupling.couple(
            two_bus(200, 0, 150), mechanism=coupling.Paper(beta=0.3), max_rounds=600
        )
    assert np.ptp(ds.round_capacity_price.values[-200:]) > 1


def test_counterexample_is_an_equilibrium_that_is_not_efficient():
    net = two_bus(100, reserve_a=250)
    ds = coupling.couple(net, mechanism="paper")
    assert float(ds.tie_flow_mw[0]) == pytest.approx(100, abs=0.02)
    assert float(ds.cost) == pytest.approx(16350, abs=0.5)
    verdict = coupling.audit(net, ds)
    assert verdict.is_equilibrium
    assert not verdict.is_efficient
    assert float(verdict.excess_cost) == pytest.approx(100, abs=0.5)


@unconverged
def test_first_round_by_hand():
    """At the day-ahead price of 25, B asks for 325 MW. A holds the reference angle, and stays."""
    options = coupling.Paper(step=lambda k: 0.5 / k, beta=0.2)
    ds = coupling.couple(two_bus(200, 0, 150), mechanism=options, max_rounds=1).isel(round=0, tie=0)
    np.testing.assert_allclose(ds.round_tie_flow_mw, [175, 250], atol=1e-6)
    assert 2 * ds.round_capacity_price == pytest.approx(0.2 * ((0 + 75) / 2 + 175 - 200))
    np.testing.assert_allclose(ds.round_end_price, [25, 25], atol=1e-6)


@pytest.mark.parametrize("rule", ["adjustment", "flow"])
@pytest.mark.parametrize("window_min", [60, 45])
def test_proposition_1(uneven, rule, window_min):
    """Given the benchmark's terms, each area alone chooses the benchmark's dispatch."""
    grid, ds, best = restore(
        uneven, coupling.clear_centrally(uneven, window_min=window_min, reserve="aggregate"), "test"
    )
    ties, ends = ties_of(grid), grid.tie_nodes
    toll_free = ds.day_ahead_tie_flow_mw.values * (rule == "adjustment")
    for k, area in enumerate(ds.area.values):
        terms = trade_terms(
            ties, k, best.price[ends], best.angle_rad[ends], ds.capacity_price.values, toll_free
        )
        data = area_grid(grid, area)
        market = BuiltInMarket(PaperModel(data))
        found = market.solve(terms)
        alone = market.outcome(found.schedule, found.duals)
        convex = data.cost_c2 > 0
        np.testing.assert_allclose(
            alone.p_mw[convex], ds.p_mw.sel(unit=data.unit)[convex], atol=0.01
        )
        assert alone.cost[0] == pytest.approx(float(ds.area_cost.sel(area=area)), rel=1e-6)


def test_an_areas_model_is_blind_to_its_neighbours(uneven, central):
    uneven.gen["p_mw"] = central.day_ahead_p_mw.values

    def seen_by_a():
        settings = Settings(day_ahead="net", reserve="aggregate")
        grid = checked_grid(uneven, settings, Method())
        data = area_grid(CentralModel(grid).day_ahead(grid, follow_net=True), "A")
        return data, PaperModel(data).program

    data, program = seen_by_a()
    in_b = uneven.bus.area == "B"
    uneven.poly_cost.loc[uneven.gen.bus.map(in_b), ["cp1_eur_per_mw", "cp2_eur_per_mw2"]] *= 3
    inner = uneven.line.index[uneven.line.from_bus.map(in_b) & uneven.line.to_bus.map(in_b)]
    uneven.line.loc[inner, ["x_ohm_per_km", "max_i_ka"]] *= 1.7
    uneven.line.loc[inner[0], "in_service"] = False
    data_after, program_after = seen_by_a()
    on_the_whole_grid = ("day_ahead_flow_mw", "day_ahead_angle_rad")  # its own flows and angles
    for name in set(DIM) - set(on_the_whole_grid):
        np.testing.assert_array_equal(getattr(data, name), getattr(data_after, name))
    assert (program.matrix != program_after.matrix).nnz == 0
    for name in ("cost", "curvature", "lower", "upper", "row_lower", "row_upper"):
        np.testing.assert_array_equal(getattr(program, name), getattr(program_after, name))


@pytest.mark.slow
def test_printed_rule_stops_short_on_rts96_uneven(uneven, central_aggregate):
    ds = coupling.couple(uneven, mechanism="paper", reserve="aggregate")
    assert 2e-4 < ds.cost / central_aggregate.cost - 1 < 1e-2
    assert 60 < ds.capacity_price.max() < 150
    assert ds.sizes["round"] == ds.rounds > 100
    np.testing.assert_allclose(ds.round_capacity_price[-1], ds.capacity_price)


def test_an_area_that_cant_meet_its_neighbours_angles_is_named():
    net = buses("A", "A", "B")
    add_lines(net, [0, 0, 1], [1, 2, 2], limit_mw=[500, 500, 500])
    add_gen(net, 0, 10.0, 0.02, low=100.0)
    add_gen(net, 2, 20.0, 0.02)
    create_loads(net, [1, 2], [0.0, 300.0])
    with pytest.raises(
        coupling.InfeasibleError,
        match=r"Area A .* round \d+, given its neighbours' angles.* feasible",
    ):
        coupling.couple(net, mechanism="paper", reserve="deliverable", start="flat")
