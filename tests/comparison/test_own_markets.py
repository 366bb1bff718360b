"""Designs with their own day-ahead market, reserve or balancing; and the control."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr
from comparison.test_over_time import wind, windy
from grids import add_gen, add_lines, buses

import coupling
from coupling import NTC, FlowBased, Options, Variant
from coupling.cli import main
from coupling.market.session import Session

HOURS = [{}, {"profiles": pd.DataFrame({"load": [1.0, 1.0]})}]
HOURS += [HOURS[1] | {"horizon": 1}, HOURS[1] | {"horizon": 2, "step": 1}]


def pocket(**dear):
    """Only 100 MW at 10 can leave A's far bus. Its near one has power at 50, and B's is at 30."""
    net = buses("A", "A", "B")
    add_lines(net, [0, 1], [1, 2], limit_mw=[100.0, 300.0])
    add_gen(net, 0, 10.0, high=300.0, ramp_mw_per_min=0.5)
    add_gen(net, 1, 50.0, high=300.0, **dear)
    add_gen(net, 2, 30.0, high=300.0)
    pp.create_load(net, 2, 250.0)
    return net


def by_design(values):
    return values.mean([dim for dim in values.dims if dim == "time"]).values


@pytest.mark.parametrize("hours", HOURS)
@pytest.mark.slow
def test_a_zonal_day_ahead_market_trades_what_its_limit_allows(hours):
    """The NTC lets 210 MW out of A. Redispatch then has to find 110 of those at 50."""
    ds = coupling.compare(pocket(), ["ntc", "no_trade"], own_day_ahead=True, cv=0, **hours)
    nodal, zonal = 100 * 10 + 150 * 30, 100 * 10 + 110 * 50 + 40 * 30
    np.testing.assert_allclose(by_design(ds.day_ahead_cost), [zonal, nodal], rtol=1e-6)
    np.testing.assert_allclose(by_design(ds.day_ahead_export_mw.sel(area="A")), [210, 100])
    assert ds.day_ahead_market[0] != ds.day_ahead_market[1]


def test_a_design_knows_its_label():
    assert NTC(0.3).label == Variant(NTC(0.3)).label == "ntc(share=0.3)"
    assert Variant(NTC(0.3), risk={"A": 0.1}).label == "ntc(share=0.3, risk=own)"


def test_by_default_all_share_the_nodal_schedule():
    ds = coupling.compare(pocket(), ["ntc", "no_trade"], cv=0)
    assert ds.day_ahead_cost.item() == pytest.approx(5500) and ds.area_risk.dims == ("area",)


def test_joint_redispatch_with_a_markup_undoes_only_what_it_must():
    ds = coupling.compare(pocket(), "ntc", "joint", 5, own_day_ahead=True, cv=0)
    assert ds.day_ahead_cost.item() == pytest.approx(5500)


def test_a_flow_based_domain_is_built_around_a_base_case():
    """Half of A's export is taken to load the inner line, and the base case puts 50 more on it.

    With a margin of 10 %, that leaves it 40 MW, and so an export of 80.
    """
    ds = coupling.compare(pocket(), FlowBased(min_ram=0), own_day_ahead=True, cv=0)
    assert ds.day_ahead_export_mw.sel(area="A").item() == pytest.approx(80)


@pytest.mark.parametrize(("fee", "export_mw"), [(0, 100), (19, 100), (21, 0)])
def test_cts_starts_its_day_from_no_exchange(fee, export_mw):
    ds = coupling.compare(pocket(), coupling.CTS(fee), own_day_ahead=True, cv=0)
    assert ds.day_ahead_export_mw.sel(area="A").item() == pytest.approx(export_mw, abs=1e-4)


def test_day_ahead_redispatch_starts_a_slow_unit():
    net = pocket(low=20.0, committable=True, start_up_cost=1000.0, on_before_h=-9.0)
    net.gen["committable"], net.gen["ramp_mw_per_min"] = [False, True, False], np.nan
    settings = {"cv": 0, **HOURS[1]}
    own = coupling.compare(net, ["ntc", "central"], own_day_ahead=True, **settings)
    np.testing.assert_allclose(own.total_cost, [2 * 7700 + 1000, 2 * 5500], rtol=1e-6)
    np.testing.assert_array_equal(own.on.sel(unit="gen:1"), [[1, 1], [0, 0]])
    shared = coupling.compare(net, "ntc", **settings)  # which finds it off, and has to countertrade
    np.testing.assert_allclose(shared.countertrade_mw, 110, atol=1e-3)


def test_without_an_update_no_design_undoes_its_own_schedule():
    uneven = coupling.load_network("rts96-uneven")
    uneven.gen["ramp_mw_per_min"] = np.nan
    ds = coupling.compare(uneven, ["ntc", "no_trade", "coupled"], own_day_ahead=True, cv=0)
    np.testing.assert_allclose(ds.cost, ds.day_ahead_cost, rtol=1e-5)
    assert ds.cost[0] > 1.001 * ds.cost[1]


@pytest.mark.parametrize("horizon", [None, 1, 2])
@pytest.mark.slow
def test_the_control_is_the_comparison_without_an_update(horizon):
    designs, day = ["no_trade", NTC(0.2), "central"], wind(100, 250, 180)
    settings = {"profiles": day, "own_day_ahead": True, "horizon": horizon}
    tables = {"update": wind(200, 100, 180), "actual": wind(190, 110, 170)}
    ds = coupling.compare(windy(store=True), designs, control=True, **settings, **tables)
    plain = coupling.compare(windy(store=True), designs, **settings)
    np.testing.assert_allclose(ds.control_cost, plain.cost, rtol=1e-5)
    np.testing.assert_allclose(ds.total_control_cost, plain.total_cost, rtol=1e-5)
    assert ds.total_control_cost[1] > ds.total_control_cost[0] + 1000
    without = coupling.compare(windy(store=True), designs, **settings, **tables)
    xr.testing.assert_identical(ds.drop_vars(["control_cost", "total_control_cost"]), without)


def test_a_control_that_fails_is_warned_of():
    day, later = wind(100, 100, load=[1, 1]), wind(300, 300)
    net = windy()
    net.load["sigma_mw"] = [0.0, 200.0]
    with pytest.warns(coupling.CouplingWarning, match="control is not ok.*falls short in area B"):
        ds = coupling.compare(
            net, "ntc", profiles=day, update=later, horizon=1, control=True, reserve="aggregate"
        )
    assert ds.cost.notnull().all() and ds.control_cost.isnull().all()


SETTINGS = {
    "as energy": {"reserve": "deliverable", "risk": 0.2},
    "own room": {"reserve": Options(trade=False), "balancing": "domestic", "activation_min": 10},
    "shared room": {"reserve": "options", "risk": {"A": 0.01}, "cv": 0.04},
}


@pytest.mark.parametrize("horizon", [None, 1])
@pytest.mark.slow
def test_a_variant_is_a_comparison_with_those_settings(uneven, horizon):
    common = {"profiles": pd.DataFrame({"load": [0.95, 1.0]}), "value_of_lost_load": 5000}
    common |= {"actual": pd.DataFrame({"load@A": [0.96, 1.09]}), "horizon": horizon}
    designs = {label: Variant("central", **settings) for label, settings in SETTINGS.items()}
    ds = coupling.compare(uneven, designs, **common)
    for label, settings in SETTINGS.items():
        alone = coupling.compare(uneven, "central", **{"balancing": "coupled"} | settings, **common)
        for name in ("cost", "realised_cost", "required_reserve_mw", "area_risk"):
            expected = alone[name].squeeze(drop=True)
            np.testing.assert_allclose(ds[name].sel(design=label), expected, rtol=1e-4)
    assert len(np.unique(ds.total_realised_cost.round())) == 3


def test_designs_share_a_commitment_unless_their_options_differ(monkeypatch):
    net, cleared, clear = windy(), [], Session.day_ahead
    net.gen["committable"], net.load["sigma_mw"] = True, 5.0
    monkeypatch.setattr(Session, "day_ahead", lambda *given: cleared.append(1) or clear(*given))
    own = {"design": "central", "reserve": Options(trade=False)}
    designs = [
        *("no_trade", Variant("central", risk=0.1), Variant("ntc", reserve="deliverable")),
        *(Variant(**own, balancing="domestic"), Variant(**own), Variant(**own, risk=0.2)),
    ]
    ds = coupling.compare(
        net, designs, profiles=wind(100, 90), actual=wind(90, 90), reserve="aggregate"
    )
    assert pd.factorize(ds.day_ahead_market.values)[0].tolist() == [0, 0, 0, 1, 1, 2]
    assert len(cleared) == 3
    assert ds.design[3] == "central(reserve=Options(trade=False), balancing=domestic)"


def test_flow_based_designs_with_other_options_do_not_share():
    designs = [FlowBased(min_ram=0), FlowBased(), Variant(FlowBased(), risk=0.1)]
    ds = coupling.compare(pocket(), designs, own_day_ahead=True, cv=0)
    assert pd.factorize(ds.day_ahead_market.values)[0].tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Variant(risk=2), "risk must be"),
        (lambda: Variant("zonal"), "A design, unless"),
        (lambda: coupling.compare(pocket(), Variant(balancing="domestic")), "Give actual too"),
        (lambda: coupling.compare(pocket(), Variant(cv={"Z": 0})), r"(?s)Under coupled.*no such"),
        (lambda: coupling.compare(pocket(), own_day_ahead="no"), "True or False"),
        (
            lambda: coupling.compare(pocket(), Variant(reserve="options"), mechanism="paper"),
            "no price for a call",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(coupling.InputError, match=message):
        call()


@pytest.mark.slow
def test_own_markets_resume_and_are_reported(tmp_path):
    random = np.random.default_rng(0)
    tables = {k: wind(*random.uniform(50, 250, 30)) for k in ("profiles", "update", "actual")}

    def run(risk=0.1, **more):
        designs = {"zonal": "flow_based", "ours": Variant(balancing="domestic", risk=risk)}
        more = {"own_day_ahead": True, "control": True, "checkpoint": tmp_path / "kept"} | more
        return coupling.compare(windy(store=True), designs, **tables, **more)

    whole = run()
    (tmp_path / "kept" / "batch-000001.nc").unlink()
    xr.testing.assert_identical(run(), whole)
    for change in ({"risk": 0.2}, {"control": False}, {"own_day_ahead": False}):
        with pytest.raises(coupling.InputError, match="differs in designs"):
            run(**change)
    coupling.save_result(whole, tmp_path / "all.nc")
    xr.testing.assert_identical(coupling.load_result(tmp_path / "all.nc"), whole)
    assert main(["report", str(tmp_path / "all.nc")]) == 0
    assert "in the control" in (tmp_path / "all.html").read_text()
    assert len(coupling.export(whole)["areas"]) == 2 * 30 * 2


def test_the_command(tmp_path):
    designs = ["--design", "ntc:share=0.5", "--design", "central:reserve=own-options,risk=0.1"]
    flags = ["--own-day-ahead", "--control", "-o", str(tmp_path / "designs.nc")]
    assert main(["compare", "rts96-uneven", *designs, *flags]) == 0
    ds = coupling.load_result(tmp_path / "designs.nc")
    assert ds.design[1] == "central(reserve=Options(trade=False), risk=0.1)"
    assert ds.day_ahead_cost[0] > ds.day_ahead_cost[1]
    np.testing.assert_allclose(ds.control_cost, ds.cost, rtol=1e-5)
