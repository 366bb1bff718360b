"""More instances of the kinds of fault in `test_real_days.py`."""

import itertools
from functools import partial

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from days import add_store, cap_on_a, table, two_areas
from grids import add_gen, add_lines, buses
from pytest import approx

import coupling
from coupling.grid.transformers import blank_net
from coupling.report.page import report_page

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")
CENTRAL = {"cv": 0, "mechanism": "central"}


def slow_and_cheap(load=150):
    return two_areas(((0, 10, 200), (1, 100, 300)), (0, load), ramp=0.5)


def output(ds, unit="gen:0"):
    return ds.p_mw.sel(unit=unit).values


@pytest.mark.parametrize("step", [1, 2, 4])
def test_a_trip_in_rolling_windows(step):
    day, update = table({"load": [1] * 4}), table({"gen:0 on": [1, 1, 0, 1]})
    ds = coupling.run_series(slow_and_cheap(), day, update=update, horizon=4, step=step, **CENTRAL)
    assert output(ds) == approx([150, 150, 0, 30], abs=0.01)


def test_a_unit_ramps_down_to_a_planned_outage():
    ds = coupling.couple(slow_and_cheap(), profiles=table({"gen:0 on": [1, 1, 0]}), cv=0)
    assert output(ds) == approx([60, 30, 0], abs=0.01)


def test_every_design_copes_with_a_trip():
    day, trip = table({"load": [1] * 3}), table({"gen:0 on": [1, 0, 0]})
    net = two_areas(((0, 10, 200), (0, 60, 300), (1, 100, 300)), (0, 150), ramp=0.5)
    for given in ({"update": trip}, {"actual": trip}):
        ds = coupling.compare(net, ["ntc", "cts", "central"], profiles=day, cv=0, **given)
        cost = ds.realised_cost if "actual" in given else ds.cost
        np.testing.assert_allclose(cost, [[1500, 9000, 9000]] * 3, rtol=1e-6)


def test_a_unit_that_returns_can_be_written_to_the_net():
    net, update = slow_and_cheap(), table({"gen:0 on": [0, 1]})
    ds = coupling.couple(net, profiles=table({"load": [1, 1]}), update=update, cv=0)
    coupling.write_set_points(net, ds, time=ds.time[1])
    assert net.gen.p_mw.values == approx([30, 120], abs=0.01)


def test_a_window_after_a_failure_can_start():
    day, update = table({"load": [1] * 4}), table({"load": [1, 5, 0.2, 0.2]})
    ds = coupling.run_series(
        slow_and_cheap(), day, update=update, horizon=2, step=1, window_min=600, **CENTRAL
    )
    assert list(ds.status.values) == ["ok", "infeasible", "ok", "ok"]
    assert output(ds)[2:] == approx(30, abs=0.01)


def test_the_dual_of_a_constraint_in_rolling_quarters():
    day = table({"load": [1] * 3}, "15min")
    ds = coupling.run_series(two_areas(), day, horizon=2, constraints=cap_on_a(150), **CENTRAL)
    assert ds.cap_dual.values == approx(40, abs=0.01)


def test_set_points_keep_a_store_on_its_schedule():
    net = two_areas(((0, 10, 1000), (1, 50, 1000)))
    net.gen.loc[0, "max_p_mw"] = 150
    add_store(net, 1, 50, 100, 50, charge_efficiency=0.9)
    ds = coupling.couple(net, profiles=table({"load": [0.4, 1.2]}), cv=0.1, reserve="deliverable")
    for time in ds.time:
        coupling.write_set_points(net, ds, time=time)
        assert -net.storage.p_mw[0] == approx(float(ds.p_mw.sel(time=time)[-1]), abs=1e-4)


@pytest.mark.parametrize(
    ("element", "column"),
    [("gen", "marginal_cost"), ("gen", "min_up_time"), ("line", "max_loading_percent_n1")],
)
def test_a_column_that_seems_to_matter_is_named(element, column):
    net = two_areas()
    add_store(net, 1, 50, 100, 50)
    net[element][column], net.load[column], net.gen["owner"] = 0.5, 0.5, "us"
    ds = coupling.clear_centrally(net, profiles=table({"load": [1]}), cv=0)
    (line,) = ds.warnings.item().splitlines()
    assert f"{column!r} of net.{element} is not used" in line


@pytest.mark.slow
def test_cts_does_not_depend_on_the_order_of_the_borders():
    """Two areas would each buy all of the third's cheap spare power for their reserve."""
    costs = set()
    for names in itertools.permutations("ABC"):
        net = buses(*names)
        add_lines(net, [0, 0], [1, 2], limit_mw=500.0)
        for bus, (price, mw) in enumerate([(10.0, 250.0), (20.0, 500.0), (30.0, 500.0)]):
            add_gen(net, bus, price, high=mw)
        pp.create_loads(net, [1, 2], 100.0, sigma_mw=50 / 1.6448536269514722)
        costs.add(round(float(coupling.compare(net, ["cts"], reserve="aggregate").cost[0]), 2))
    assert costs == {250 * 10 + 50 * 20}


@pytest.mark.parametrize("least_mw", [0.0, 1e-3])
def test_a_penalty_unit_does_not_make_the_audit_lenient(least_mw):
    net = two_areas(((0, 0, 1000), (1, 1e7, 1000)))
    net.gen.loc[1, "min_p_mw"] = least_mw
    ds = coupling.clear_centrally(net, cv=0)
    assert coupling.audit(net, ds).passed
    for name in ("price", "nodal_price", "tie_price"):
        ds[name] += 5.0
    assert not coupling.audit(net, ds).passed


def test_a_year_is_no_one_market(uneven):
    year = table({"load": np.full(8760, 0.8)})
    for clear in (
        partial(coupling.couple, profiles=year),
        partial(coupling.run_series, profiles=year, horizon=8760),
    ):
        with pytest.raises(coupling.InputError, match=r"8,760 periods.*series"):
            clear(uneven)


@pytest.fixture(scope="module")
def linked_day():
    """For an hour and a half, B needs 20 MW more than planned, which A makes for 40 $/MWh less."""
    net, day = two_areas(ramp=5), table({"load": [1, 1.2, 0.9]}, "30min")
    ds = coupling.couple(net, profiles=day, update=day + 0.2)
    return ds.merge(coupling.settle(net, ds), compat="override")


@pytest.mark.parametrize("edit", ["sheet", "cell"])
def test_an_edited_workbook_is_not_written_over(tmp_path, linked_day, edit):
    for _ in range(2):
        coupling.export(linked_day, path := tmp_path / "day.xlsx")
    book = openpyxl.load_workbook(path)
    (book.create_sheet("mine") if edit == "sheet" else book["ties"])["Z1"] = "my note"
    book.save(path)
    before = path.read_bytes()
    with pytest.raises(coupling.InputError, match="edited since"):
        coupling.export(linked_day, path)
    assert path.read_bytes() == before


def test_a_workbook_holds_each_total_once(tmp_path, linked_day):
    coupling.export(linked_day, path := tmp_path / "day.xlsx")
    summary, areas = (pd.read_excel(path, name) for name in ("summary", "areas"))
    assert summary["total_cost [$]"].sum() == approx(float(linked_day.total_cost))
    saving = float(linked_day.total_gain.sum())
    assert saving == approx(1.5 * 20 * 40)
    assert summary["total_saving [$]"].sum() == approx(saving)
    assert areas["total_gain [$]"].sum() == approx(saving)
    cell = openpyxl.load_workbook(path)["summary"].cell(2, 1 + list(summary).index("cost [$/h]"))
    assert cell.number_format == "#,##0.00"


def test_gains_over_time_are_drawn_in_dollars(linked_day):
    ax = coupling.plot_gains(linked_day)
    assert [bar.get_height() for bar in ax.patches] == approx(
        linked_day.total_gain.values, abs=1e-3
    )
    assert ax.get_ylabel().strip("\\") == "$"


@pytest.mark.parametrize("show", ["p_mw", "cost", "reserve_mw"])
def test_any_variable_is_drawn_over_time(linked_day, show):
    first = coupling.plot_over_time(linked_day, show=show).lines[0].get_ydata()[0]
    assert first == approx(linked_day[show].values.ravel()[0])


def test_a_comparisons_page_folds_no_design_away(uneven):
    page = report_page(coupling.compare(uneven, ["no_trade", "ntc", "cts", "coupled", "central"]))
    assert " more</summary>" not in page and "net exports held" in page


def test_a_power_flow_after_write_results_starts_afresh():
    net = two_areas()
    net.gen.loc[0, "slack"] = True
    pp.rundcpp(net)
    net.line["x_ohm_per_km"] *= 2
    before = net.res_bus.va_degree[1]
    coupling.write_results(net, coupling.clear_centrally(net, cv=0))
    pp.rundcpp(net, recycle={"bus_pq": True, "gen": False, "trafo": False})
    assert net.res_bus.va_degree[1] == approx(2 * before)


def test_blank_nets_do_not_share_pandapowers_lookups():
    blank_net()["_pd2ppc_lookups"]["branch"] = "used"
    assert blank_net()["_pd2ppc_lookups"].get("branch") != "used"
