"""Nets as MATPOWER, older pandapower releases, spreadsheets and operators save them."""

import sys
import threading
import warnings

import networkx as nx
import numpy as np
import openpyxl
import pandapower as pp
import pandapower.control
import pandas as pd
import pytest
from checks import CASES, case, unchanged
from grids import add_gen, buses, two_bus

import coupling
from coupling.files.matlab import read_variables


def cost(net, **settings):
    return float(coupling.clear_centrally(net, **{"cv": 0} | settings).cost)


@pytest.mark.parametrize(
    ("name", "right"),
    [
        ("pwl_rounded.m", 1970),
        ("ohms_and_kw.m", 22),
        ("base_fraction.m", 3500),
        ("version_one.m", 3500),
    ],
)
@pytest.mark.filterwarnings("error::coupling.CouplingWarning")
def test_matpower_cases(name, right):
    assert cost(case(name)) == pytest.approx(right)


@pytest.mark.parametrize(
    ("code", "right"),
    [
        ("mpc.bus(mpc.bus(:,7)==2,3) = 0.8 * mpc.bus(mpc.bus(:,7)==2,3);", 2700),
        ("define_constants; mpc.branch(end, RATE_A) = 2^6 + 6", 2900),
        ("[~, ~, ~, ~, ~, ~, LOAD] = idx_bus;\nif 1 > 2, mpc.bus(:, LOAD) = 0; end", 3500),
        (
            "if false\n for k = 1:2\n end\nelseif pi > 3\n mpc.bus(2, 3) = 50;\nelse\n oops\nend",
            1500,
        ),
        ("mpc.gen(1, :) = []; mpc.gencost(1, :) = []; mpc.branch(1, 6) = 0;", 8000),
        ("mpc.gen = [mpc.gen; 2 0 0 0 0 1 100 1 9 0]; mpc.gencost(3, :) = [2 0 0 2 -1 0];", 3131),
        ("old = mpc; old.bus(:, 3) = 0; mpc.date = datestr(now); mpc.note = 'x'; disp(1)", 3500),
        ("return\nmpc.bus(:, 3) = 0;", 3500),
    ],
    ids=range(8),
)
def test_statements_after_the_tables_count(tmp_path, code, right):
    (tmp_path / "case.m").write_text((CASES / "two_areas.m").read_text() + code)
    assert cost(coupling.load_network(tmp_path / "case.m")) == pytest.approx(right)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("[1 -2, 1 - 2, 1-2 +3]", [[1, -2, -1, -1, 3]]),
        ("[-2^2 2^-1 (1 +2)*3 1./4 1.e1 1D1]", [[-4, 0.5, 9, 0.25, 10, 10]]),
        ("[1:2; 6:-2:3]'", [[1, 6], [2, 4]]),
        ("[a(end) a(2, 1) a(2) size(a, 2) (5)]", [[4, 3, 3, 2, 5]]),
        ("a(a > 1 & a ~= 4)", [[3], [2]]),
        ("[max(a) round(2.5) ... more\n 12/sqrt(9)]", [[3, 4, 3, 4]]),
    ],
)
def test_arithmetic_is_matlabs(text, right):
    np.testing.assert_array_equal(read_variables(f"a = [1 2; 3 4]; x = {text}")[0]["x"], right)


def test_a_cost_that_is_not_quite_convex_is_told():
    net = two_bus(400)
    net.poly_cost = net.poly_cost[1:]
    pp.create_pwl_cost(net, 0, "gen", [[0, 100, 10.01], [100, 200, 9.99], [200, 1000, 10.0]])
    with pytest.warns(coupling.CouplingWarning, match="gen:0 is not quite convex"):
        assert cost(net) == pytest.approx(5000)


def test_names_are_coordinates_and_work_in_tables(tmp_path):
    text = (CASES / "named_gens.m").read_text() + "mpc.bus_name = {'Süd'; 'Nord'};"
    (tmp_path / "case.m").write_text(text + "mpc.branch_name = {'Link'};", "cp1252")
    net = coupling.load_network(tmp_path / "case.m", encoding="cp1252")
    ds = coupling.run_series(net, CASES / "named_gens.csv", cv=0, areas={"süd": "S", "Nord": "N"})
    assert ds.cost.item() == pytest.approx(4400)
    names = [list(ds[f"{dim}_name"].values) for dim in ("unit", "bus", "branch", "tie")]
    assert names == [["HILL_WIND", "TOWN_GAS"], ["Süd", "Nord"], ["Link"], ["Link"]]
    assert list(ds.bus_area) == ["S", "N"]
    by_bus = coupling.run_series(net, pd.DataFrame({"Nord MW": [80]}), cv=0, mechanism="central")
    assert by_bus.cost.item() == pytest.approx(2700)
    net.gen["name"] = "twin"
    with pytest.raises(coupling.InputError, match="could mean any of gen:0, gen:1"):
        coupling.run_series(net, pd.DataFrame({"twin": [1.0]}))


def test_workbooks_with_an_empty_row_or_two_spellings_of_an_area():
    assert len(case("empty_row.xlsx").bus) == 6
    with pytest.raises(coupling.InputError, match="'NORTH' and 'North' differ only"):
        cost(case("zone_case.xlsx"))
    net = two_bus(100)
    for names in (["Süd", "Su\u0308d"], ["Ost", "Ost."]):
        with pytest.raises(coupling.InputError, match="differ only in letter case or form"):
            cost(net, areas=dict(enumerate(names)))


def test_an_edited_workbook_reads_as_the_net_that_was_saved(tmp_path):
    net = case("pwl_rounded.m")
    net.bus["area"] = ["NA", "EU"]
    add_gen(net, 1, 1.0, in_service=False)
    pp.to_excel(net, str(tmp_path / "net.xlsx"))
    assert cost(coupling.load_network(tmp_path / "net.xlsx")) == pytest.approx(1970)
    book = openpyxl.load_workbook(tmp_path / "net.xlsx")
    for name in ("bus", "gen", "line", "pwl_cost"):
        header, *rows = (list(row)[::-1] for row in book[name].values)
        del book[name]
        sheet = book.create_sheet(f"{name.title()} ")
        header = [cell and f" {cell.upper().replace('_', ' ')}" for cell in header]
        rows = [[str(c).upper() if isinstance(c, bool) else c for c in row] for row in rows]
        for row in (["Our grid"], [], header, rows[0], [], *rows[1:]):
            sheet.append(row)
    book.save(tmp_path / "net.xlsx")
    ds = coupling.clear_centrally(coupling.load_network(tmp_path / "net.xlsx"), cv=0)
    assert (float(ds.cost), list(ds.area)) == (pytest.approx(1970), ["EU", "NA"])


@pytest.mark.parametrize("ramp", ["Ramp_MW_per_min", "ramp_mw_per_min "])
def test_a_column_in_another_spelling_is_read(uneven, ramp):
    uneven.gen = uneven.gen.rename(columns={"ramp_mw_per_min": ramp})
    uneven.bus = uneven.bus.rename(columns={"area": "Area"}).assign(zone=1)
    with unchanged(uneven):
        assert cost(uneven, cv=0.06, activation_min=5) == pytest.approx(162_070.43)  # ramps bind


def test_a_near_miss_is_named():
    net = two_bus(400)
    net.gen["ramp_mw_min"], net.bus["Area"] = 1.0, ["A", "C"]
    with pytest.raises(coupling.InputError, match="bus 1, area: the column 'Area'"):
        cost(net)
    del net.bus["Area"]
    with pytest.raises(coupling.InputError, match=r"ramp_mw_min.*meant as 'ramp_mw_per_min'"):
        cost(net)


@pytest.mark.filterwarnings("error::DeprecationWarning:pandapower.build_branch")
def test_a_tap_characteristic_from_before_pandapower_3():
    """At its tap the first transformer has twice the reactance, so it carries a third."""
    net = buses("A", "B")
    add_gen(net, 0, 10.0)
    add_gen(net, 1, 40.0)
    pp.create_load(net, 1, 100.0)
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 2, "max_loading_percent": 100.0}
    for _ in range(2):
        pp.create_transformer_from_parameters(net, 0, 1, 50, 100, 100, 0, 10, 0, 0, **taps)
    curve = pandapower.control.Characteristic(net, [0, 2], [10, 20])
    net.trafo = net.trafo.drop(columns="tap_dependency_table", errors="ignore").assign(
        tap_dependent_impedance=[True, False], vk_percent_characteristic=[curve.index, np.nan]
    )
    assert cost(net) == pytest.approx(1750)


def test_threads_leave_the_warnings_as_they_were():
    before, net = list(warnings.filters), case("two_areas.m")
    pp.create_transformer_from_parameters(
        net, 1, 2, 50, 220, 220, 0, 10, 0, 0, max_loading_percent=9
    )
    threads = [threading.Thread(target=cost, args=(net,)) for _ in range(4)]
    for step in ("start", "join"):
        for thread in threads:
            getattr(thread, step)()
    assert ("ignore", None, Warning, None, 0) not in [
        own for own in warnings.filters if own not in before
    ]
    package = CASES.parents[1] / "coupling"
    assert [p.parent.name for p in package.rglob("*.py") if "catch_warnings" in p.read_text()] == [
        "cli"
    ]


@pytest.mark.parametrize(("name", "count"), [("rts96", 3), ("case118", 7), ("case9", 9)])
def test_areas_without_metis(monkeypatch, network, name, count):
    monkeypatch.setitem(sys.modules, "pymetis", None)
    ds = coupling.clear_centrally(network(name), areas=count, cv=0)
    sizes = ds.bus_area.to_series().value_counts()
    assert len(sizes) == count
    assert sizes.max() <= 1.2 * np.ceil(sizes.mean())
    inner = ds.drop_sel(branch=ds.tie.values)
    graph = nx.Graph(zip(inner.branch_from_bus.values, inner.branch_to_bus.values, strict=True))
    graph.add_nodes_from(ds.bus.values)
    assert nx.number_connected_components(graph) == count
    assert name != "rts96" or ds.sizes["tie"] == 5


def test_doubtful_input_is_kept_in_the_result():
    net = two_bus(400)
    net.gen["fuel_price"] = 3.0
    with pytest.warns(coupling.CouplingWarning) as caught:
        ds = coupling.run_series(net, pd.DataFrame({"load": [1.0, 0.9]}), mechanism="central")
    assert [str(each.message) for each in caught] == ds.warnings.values[1].splitlines()
    assert "'fuel_price' of net.gen is not used" in ds.warnings.values[0]


def test_psse_says_how_to_convert_it():
    with pytest.raises(coupling.InputError, match="psse2mpc"):
        coupling.load_network("grid.RAW")


def at_one_price(net):
    pp.create_poly_costs(net, net.gen.index, "gen", 1.0)
    return net


def test_ucte():
    ds = coupling.clear_centrally(at_one_price(case("two_countries.uct")), cv=0)
    assert (list(ds.area), float(ds.cost)) == (["DE", "FR"], pytest.approx(300))
    np.testing.assert_allclose([ds.min_p_mw, ds.max_p_mw], [[0, 0], [600, 600]])
    np.testing.assert_allclose(ds.limit_mw, np.sqrt(3) * 380)


@pytest.mark.filterwarnings("ignore:::pandapower")
def test_cgmes(tmp_path):
    with pytest.raises(coupling.InputError, match="holds no CGMES model"):
        coupling.load_network(tmp_path)
    assert cost(at_one_price(case("two_countries.zip")), areas=2) == pytest.approx(300)
