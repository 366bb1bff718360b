"""The market designs on one period: reference values, closed forms, and what must always hold."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr
from checks import unchanged
from grids import add_gen, add_lines, buses, random_net, two_bus
from matplotlib.figure import Figure
from rooms import needing, pool

import coupling
from coupling import CTS, NTC, FlowBased
from coupling.cli import main
from coupling.report.page import report_page

FULL = ["no_trade", NTC(share=1), FlowBased(frm=0), "cts", "coupled", "central"]
TABLE = {
    "no_trade": (183_472.04, -61.64, 183_472.04),
    "ntc": (175_607.43, -218.83, 191_214.03),
    "ntc(share=0.3)": (176_079.17, -201.69, 186_005.45),
    "flow_based": (176_464.11, -155.01, 183_103.96),
    "flow_based(min_ram=0.2)": (180_573.20, -29.59, 180_573.20),
    "coupled": (177_997.00, -109.88, 177_997.00),
}


@pytest.fixture(scope="module")
def table():
    designs = ["no_trade", "ntc", NTC(0.3), "flow_based", FlowBased(min_ram=0.2), "coupled"]
    with unchanged(net := coupling.load_network("rts96-uneven")):
        return coupling.compare(net, designs, reserve="aggregate")


def triangle():
    """The example of flow-based coupling in PyPSA's documentation."""
    net = buses("A", "B", "C")
    add_lines(net, [0, 1, 0], [1, 2, 2], limit_mw=[1000, 1500, 2000])
    for bus, price in enumerate([10.0, 80.0, 50.0]):
        add_gen(net, bus, price, high=4000.0)
    pp.create_loads(net, [0, 1, 2], [500.0, 1500.0, 1000.0], sigma_mw=0.0)
    return net


def test_reference_values(table):
    market, export, cost = np.transpose(list(TABLE.values()))
    assert list(table.design) == list(TABLE) and table.sizes["element"] == 67
    np.testing.assert_allclose([table.market_cost, table.cost], [market, cost], rtol=1e-6)
    np.testing.assert_allclose(table.export_mw.sel(area="B"), export, atol=0.01)
    np.testing.assert_allclose(table.gain_share, (cost[0] - cost) / 5475.04, atol=1e-5)
    np.testing.assert_allclose(table.final_export_mw, table.export_mw, atol=1e-4)


@pytest.mark.slow
def test_a_loss_far_beyond_the_attainable_gain_is_reported_in_money(uneven):
    """A separate solver with all calls at once gave these costs, for each design's exports."""
    ds = coupling.compare(uneven, ["no_trade", "ntc", "flow_based", "cts"])
    np.testing.assert_allclose(ds.cost, [160_567.7, 202_804.9, 177_382.4, 179_654.4], rtol=1e-6)
    losses = "ntc 42,237 $/h, cts 19,087 $/h, flow_based 16,815 $/h."
    assert f"A share below 0 is a loss against no trade: {losses}" in report_page(ds)


def test_the_domain_explains_prices_and_rent(table):
    ds = table.sel(design="flow_based", domain="flow_based")
    signed = ds.shadow_price.sel(direction="forward") - ds.shadow_price.sel(direction="backward")
    assert np.ptp((ds.zonal_price + signed @ ds.zonal_ptdf).values) < 1e-5
    rent = float((ds.shadow_price * ds.ram_mw).sum())
    assert rent > 100 and float(ds.market_congestion_rent) == pytest.approx(rent, rel=1e-6)
    xr.testing.assert_allclose(ds.market_flow_mw, ds.zonal_ptdf @ ds.export_mw, atol=1e-6)


def test_pypsas_three_zones():
    ds = coupling.compare(triangle(), FlowBased(frm=0, min_ram=0)).squeeze()
    np.testing.assert_allclose(ds.export_mw, [2000, -1000, -1000], rtol=1e-9)
    np.testing.assert_allclose(ds.zonal_price, [10, 80, 45], rtol=1e-9)


@pytest.mark.parametrize("limit", [120.0, 400.0])
@pytest.mark.parametrize("tie", ["line", "link"])
def test_with_one_tie_every_design_with_the_full_limit_reaches_the_optimum(limit, tie):
    net = two_bus(limit, reserve_a=90.0, reserve_b=10.0)
    if tie == "link":
        net.line["in_service"] = False
        pp.create_dcline(net, 0, 1, 1.0, 2.0, 0.0, 1.0, 1.0, max_p_mw=limit)
    ds = coupling.compare(net, FULL, reserve="aggregate")
    np.testing.assert_allclose(
        ds.cost[1:], coupling.clear_centrally(net, reserve="aggregate").cost, rtol=1e-7
    )
    assert (ds.cost[0] > ds.cost[1] + 1) == (limit > 200)


@pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")
@pytest.mark.parametrize("seed", [0, 3, 7, 14, 22, 28])
@pytest.mark.slow
def test_no_design_beats_the_benchmark_and_joint_redispatch_meets_it(seed):
    net, settings = random_net(seed), {"cv": 0.03, "value_of_lost_load": 500.0}
    settings |= {"contingencies": "all", "emergency_rating": 1.5} if seed % 2 else {}
    best = float(coupling.clear_centrally(net, **settings, reserve="aggregate").cost)
    held, joint = (
        coupling.compare(net, None, own, **settings, reserve="aggregate")
        for own in ("domestic", "joint")
    )
    assert (held.status == "ok").all() and (held.cost >= best * (1 - 1e-7)).all()
    np.testing.assert_allclose(joint.cost, best, rtol=1e-6)
    np.testing.assert_allclose(joint.market_cost, held.market_cost, rtol=1e-6)


def bottleneck():
    """A's cheap unit stands behind a line of 100 MW. A has 20 MW more at 30, and B any at 50."""
    net = buses("A", "A", "B")
    add_lines(net, [0, 1], [1, 2], limit_mw=[100, 500])
    for bus, price, most in [(0, 10.0, 1000.0), (1, 30.0, 20.0), (2, 50.0, 1000.0)]:
        add_gen(net, bus, price, high=most)
    pp.create_load(net, 2, 300.0, sigma_mw=0.0)
    return net


@pytest.mark.parametrize("settings", [{}, {"value_of_lost_load": 100.0}, {"markup": 2}])
def test_the_least_countertrade_moves_exports_that_cannot_be_held(settings):
    ds = coupling.compare(bottleneck(), "ntc", **settings).squeeze()
    got = [ds.market_cost, ds.countertrade_mw, ds.redispatch_mw, *ds.p_mw, *ds.area_unserved_mw]
    np.testing.assert_allclose(got, [3000, 180, 400, 100, 20, 180, 0, 0], atol=1e-4)
    assert float(ds.cost) == pytest.approx(10_600 + 400 * settings.get("markup", 0))


@pytest.mark.parametrize("design", ["no_trade", "ntc", "cts"])
@pytest.mark.parametrize("value_of_lost_load", [None, 200, 10_000])
@pytest.mark.slow
def test_exports_give_way_before_a_call_is_left_unmet(design, value_of_lost_load):
    """A's own room needs 40 MW of the 200 that it exports day-ahead."""
    net = buses("A", "B")
    add_lines(net, [0], [1])
    add_gen(net, 0, 10.0, high=300.0)
    add_gen(net, 1, 50.0, high=500.0)
    pp.create_loads(net, [0, 1], [100.0, 300.0])
    settings = {"reserve": coupling.Options(trade=False), "value_of_lost_load": value_of_lost_load}
    ds = coupling.compare(needing(net, 40, 0), design, **settings)
    np.testing.assert_allclose(ds.final_export_mw.sel(area="A"), 160, atol=1e-3)
    np.testing.assert_allclose(ds.cost, 260 * 10 + 140 * 50, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")
def test_a_market_cost_leaves_out_the_penalty_of_unmet_calls_as_the_cost_does():
    """The units have 45 MW of room, and the areas need 50."""
    net = pool(a={"ramp_mw_per_min": 1.0}, b={"ramp_mw_per_min": 2.0})
    ds = coupling.compare(net, reserve="options", value_of_lost_load=1000)
    np.testing.assert_allclose(ds.market_cost, ds.cost, rtol=1e-4)
    assert float(ds.cost.sel(design="central")) == pytest.approx(170 * 10 + 30 * 50, rel=1e-5)
    assert float(ds.attainable_gain) == pytest.approx(0, abs=0.1)


def test_a_markup_limits_joint_redispatch():
    """A's export of 175 MW is optimal day-ahead. The reserve moves the optimum to 215."""
    ds = coupling.compare(
        two_bus(400.0, reserve_b=80.0), "no_trade", "joint", markup=0.8, reserve="aggregate"
    )
    np.testing.assert_allclose(ds.final_export_mw[0], [195, -195], atol=1e-3)
    assert ds.gain_share.item() == pytest.approx(0.25, abs=1e-4)


def test_a_fee_holds_cts_back():
    ds = coupling.compare(
        two_bus(400.0, reserve_b=80.0), [CTS(fee) for fee in (0, 1.6, 4)], reserve="aggregate"
    )
    np.testing.assert_allclose(ds.export_mw.sel(area="A"), [215, 195, 175], atol=1e-3)


def test_cts_reaches_through_a_third_area_only_in_further_turns():
    """A is cheapest, but C's reserve can come from it only across both borders."""
    net = buses("A", "B", "C")
    add_lines(net, [0, 1], [1, 2], limit_mw=500.0)
    for bus, price in enumerate([10.0, 15.0, 20.0]):
        add_gen(net, bus, price)
    pp.create_load(net, 2, 100.0, sigma_mw=50 / 1.6448536269514722)
    ds = coupling.compare(net, ["cts", CTS(turns=2)], reserve="aggregate")
    np.testing.assert_allclose(ds.p_mw, [[100, 50, 0], [150, 0, 0]], atol=1e-4)


def test_own_capacities():
    designs = {
        "one": NTC(mw=100),
        "each": NTC(0, {("B", "A"): 700}),
        "ways": NTC(0, {("B", "A"): 700, ("A", "B"): 50}),
    }
    ds = coupling.compare(triangle(), designs)
    np.testing.assert_allclose(ds.export_mw.sel(area="A"), [200, 700, 50], atol=1e-6)


def test_own_shift_keys():
    keys = {"bus": {1: 1.0}, "units": pd.Series({"gen:0": 1, "gen:1": 3}), "flat": "flat"}
    designs = {name: FlowBased(own, threshold=0) for name, own in keys.items()}
    factors = coupling.compare(bottleneck(), designs).zonal_ptdf.sel(element="line:0")
    spread = (factors.sel(area="A") - factors.sel(area="B")).fillna(0)
    np.testing.assert_allclose(spread.sel(domain=list(keys)), [0, 0.25, 0.5])


@pytest.mark.slow
def test_with_outages(uneven):
    ds = coupling.compare(
        uneven, ["flow_based", "cts", "central"], contingencies="all", reserve="aggregate"
    )
    assert (
        float(ds.cost[-1]) == pytest.approx(181_366.29, rel=1e-7) and ds.cost.argmin("design") == 2
    )
    binding = ds.element[(ds.shadow_price > 0).any(["domain", "direction"])].values
    assert any(" after " in own for own in binding)
    assert (ds.market_flow_mw <= ds.ram_mw.sel(direction="forward") + 1e-4).all()


def test_a_design_with_no_schedule_leaves_the_others():
    net = bottleneck()
    net.gen.loc[2, "max_p_mw"] = 200.0
    with pytest.warns(coupling.CouplingWarning, match=r"ntc\(mw=50\) is not ok. The market within"):
        ds = coupling.compare(net, [NTC(mw=50), "central"], reserve="aggregate")
    assert list(ds.status) == ["infeasible", "ok"] and list(ds.cost.notnull()) == [False, True]
    net.load["sigma_mw"] = 100.0
    with pytest.raises(coupling.InfeasibleError, match="reserve can't be met"):
        coupling.compare(net, reserve="aggregate")


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        (lambda: {"designs": ["zonal"]}, "must be one of 'no_trade'"),
        (lambda: {"designs": ["ntc", NTC()]}, "Two designs would be called 'ntc'"),
        (lambda: {"designs": NTC(70)}, "share must be from 0 to 1"),
        (lambda: {"designs": NTC(mw={("A", "D"): 5})}, r"\('A', 'D'\) is no border"),
        (lambda: {"designs": FlowBased({"gen:9": 1})}, "key gen:9, gsk: no such bus or unit"),
        (lambda: {"designs": FlowBased({0: -1})}, "not a weight"),
        (lambda: {"redispatch": "none"}, "redispatch must be one of"),
        (lambda: {"horizon": 4}, "a horizon needs profiles"),
        (lambda: {"areas": 1}, "The net has no ties"),
        (lambda: {"markets": {"A": lambda data: None}}, "black box"),
    ],
)
def test_bad_input(keywords, message):
    with pytest.raises(coupling.InputError, match=message):
        coupling.compare(triangle(), **keywords())


def test_pictures(table):
    bars = coupling.plot_comparison(table, Figure().subplots()).patches
    np.testing.assert_allclose([own.get_width() for own in bars], table.cost - table.cost.min())
    ds = coupling.compare(triangle(), FlowBased(frm=0, min_ram=0))
    corners = coupling.plot_domain(ds, Figure().subplots()).patches[0].get_xy()
    assert np.abs(corners - [500, -2500]).max(axis=1).min() < 0.01  # where AB and BC are full
    assert np.abs(corners[:, 0] - corners[:, 1]).max() == pytest.approx(3000, abs=0.01)
    line = coupling.plot_domain(coupling.compare(two_bus(100.0), "flow_based"), Figure().subplots())
    np.testing.assert_allclose(np.abs(line.patches[0].get_xy()), 90, atol=0.01)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pp.to_json(triangle(), "net.json")
    designs = ["--design", "ntc:share=0,A/B=700", "--design", "flow-based:min_ram=0.2,gsk=load"]
    assert main(["compare", "net.json", *designs, "-o", "all.nc"]) == 0
    ds = coupling.load_result("all.nc")
    assert list(ds.design) == ["ntc(share=0, mw=own)", "flow_based(gsk=load, min_ram=0.2)"]
    assert float(ds.export_mw[0, 0]) == pytest.approx(700)
    assert main(["report", "all.nc"]) == main(["export", "all.nc"]) == 0
    assert (tmp_path / "all.html").read_text().count("<img") == 2
    assert len(pd.read_excel("all.xlsx", "domain")) == 6
    assert main(["compare", "net.json", "--design", "cts:toll=1"]) == 2
    assert "It takes fee=" in capsys.readouterr().err
