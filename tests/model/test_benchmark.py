"""The day-ahead and central models against references from separate solvers."""

import numpy as np
import pandapower as pp
import pytest
from checks import assert_flows_are_pandapowers, unchanged
from grids import two_bus
from pandapower.converter.pypower.to_ppc import to_ppc
from pandapower.pypower.makeBdc import makeBdc
from scipy import sparse
from scipy.optimize import linprog

import coupling

# net, settings, day-ahead, intraday, no trade, deliverable, gamma, B-C capacity price
REFERENCE = [
    ("rts96", {}, 161908.69, 182349.48, 182349.48, 182349.48, [48.699] * 3, 0),
    ("rts96", {"window_min": 45}, 161908.69, 186166.84, 186166.84, 186166.84, [49.634] * 3, 0),
    ("rts96", {"correlation": 0}, 161908.69, 165490.94, 165490.94, 165490.94, [16.667] * 3, 0),
    (
        "rts96-uneven",
        {},
        160375.53,
        177997.00,
        183472.04,
        181297.28,
        [34.202, 45.565, 12.086],
        53.488,
    ),
    (
        "rts96-uneven",
        {"window_min": 45},
        160375.53,
        181106.29,
        185184.93,
        182914.00,
        [48.697, 49.373, 47.380],
        3.184,
    ),
]


@pytest.mark.parametrize("clear", [coupling.clear_centrally, coupling.couple])
@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row[0]}{row[1]}")
def test_reference_values(network, clear, row):
    name, settings, day_ahead, intraday, no_trade, deliverable, gamma, capacity = row
    net = network(name)
    ds = clear(net, **settings, reserve="aggregate")
    assert float(ds.day_ahead_cost) == pytest.approx(day_ahead, rel=1e-6)
    assert float(ds.cost) == pytest.approx(intraday, rel=1e-6)
    np.testing.assert_allclose(ds.reliability_price, gamma, atol=0.01)
    np.testing.assert_allclose(ds.capacity_price, capacity * (ds.tie_from_bus == 318), atol=0.01)
    assert float(coupling.settle(net, ds).cost_without_trade.sum()) == pytest.approx(
        no_trade, rel=1e-6
    )
    assert float(clear(net, reserve="deliverable", **settings).cost) == pytest.approx(
        deliverable, rel=1e-6
    )


def test_bundled_net_has_the_papers_size(central):
    assert [central.sizes[dim] for dim in ("bus", "unit", "branch", "tie")] == [73, 96, 120, 5]
    assert list(central.area.values) == ["A", "B", "C"]


@pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")
@pytest.mark.parametrize(
    "name",
    [
        *("rts96", "rts96-uneven", "case9", "case14", "case24_ieee_rts", "case30", "case39"),
        *("case57", "case118", "case300", "case_illinois200", "iceland", "GBreducednetwork"),
    ],
)
def test_day_ahead_is_rundcopp(network, name):
    net = network(name)
    with unchanged(net):
        ds = coupling.clear_centrally(net, cv=0)
    assert_flows_are_pandapowers(net, ds.day_ahead_p_mw, ds.day_ahead_flow_mw)
    for table in (net.line, net.trafo):  # without this column, rundcopp ignores the ratings
        table["max_loading_percent"] = table.get("max_loading_percent", 100.0)
    pp.rundcopp(net)
    assert float(ds.day_ahead_cost) == pytest.approx(net.res_cost, rel=1e-6)


@pytest.mark.parametrize("name", ["case89pegase", "case145", "case1354pegase"])
@pytest.mark.slow
def test_cases_that_rundcopp_fails_on_are_infeasible(network, name):
    net = network(name)
    with pytest.raises(coupling.InfeasibleError, match=r"day-ahead .* area \d+ by [\d.]+ MW"):
        coupling.clear_centrally(net)
    case = to_ppc(net, init="flat", mode="opf")
    bus, gen, branch = case["bus"], case["gen"], case["branch"].real
    b_bus, b_flow, bus_shift, flow_shift, *_ = makeBdc(bus, branch)
    base, rated = case["baseMVA"], branch[:, 5] > 0
    at = sparse.csr_array((np.ones(len(gen)), (gen[:, 0], range(len(gen)))), (len(bus), len(gen)))
    flows = sparse.hstack([sparse.csr_array((rated.sum(), len(gen))), base * b_flow[rated]])
    limit, shifted = branch[rated, 5], base * flow_shift[rated]
    independent = linprog(
        np.zeros(len(gen) + len(bus)),
        sparse.vstack([flows, -flows]),
        np.concatenate([limit - shifted, limit + shifted]),
        sparse.hstack([at, -base * b_bus]),
        bus[:, 2] + bus[:, 4] + base * bus_shift,
        [*zip(gen[:, 9], gen[:, 8], strict=True), (0, 0), *[(None, None)] * (len(bus) - 1)],
    )
    assert independent.status == 2  # infeasible


def test_every_dual_of_the_paper_closes_a_units_kkt_condition(uneven):
    ds = coupling.clear_centrally(uneven, window_min=45, reserve="aggregate")
    costs = uneven.poly_cost
    marginal = costs.cp1_eur_per_mw.values + 2 * costs.cp2_eur_per_mw2.values * ds.p_mw.values
    duals = ds.min_p_dual + ds.ramp_down_dual - ds.max_p_dual - ds.ramp_up_dual
    np.testing.assert_allclose(marginal, ds.price.sel(bus=ds.unit_bus) + duals, atol=1e-4)
    ramping = ds.ramp_up_dual > 1e-6
    assert ramping.any()
    np.testing.assert_allclose(
        (ds.p_mw - ds.day_ahead_p_mw)[ramping], ds.ramp_up_mw[ramping], atol=1e-6
    )
    np.testing.assert_allclose(
        ds.price, ds.nodal_price + ds.reliability_price.sel(area=ds.bus_area)
    )


def test_settings_differ_by_area(uneven):
    ds = coupling.clear_centrally(
        uneven, cv={"A": 0.03}, risk={"B": 0.01}, correlation={"C": 0.0}, reserve="aggregate"
    )
    loads = uneven.load.p_mw.groupby(uneven.load.bus.map(uneven.bus.area))
    needed = [
        1.6448536 * 0.03 * loads.sum()["A"],
        2.3263479 * 0.06 * loads.sum()["B"],
        1.6448536 * 0.06 * np.linalg.norm(loads.get_group("C")),
    ]
    np.testing.assert_allclose(ds.reserve_mw, needed, rtol=1e-6)


def test_ramp_down_overrides_downward():
    net = two_bus(100, reserve_a=250)
    net.gen["ramp_mw_per_min"] = [4.0, 10.0]
    assert float(
        coupling.clear_centrally(net, reserve="aggregate").tie_flow_mw[0]
    ) == pytest.approx(50)
    net = two_bus(400, reserve_b=150)
    net.gen.loc[0, "max_p_mw"] = 1000.0
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 40.0
    net.gen["p_mw"] = [200.0, 300.0]
    net.gen["ramp_mw_per_min"], net.gen["ramp_down_mw_per_min"] = 10.0, [np.nan, 0.5]
    np.testing.assert_allclose(
        coupling.clear_centrally(net, day_ahead="net", reserve="aggregate").p_mw, [380, 270]
    )
