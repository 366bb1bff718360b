"""A result as tables."""

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from grids import two_bus

import coupling

NAMES = ["=SUM(A1)", '-Süd,\x07 "1"']


@pytest.fixture(scope="module")
def named():
    net = two_bus(200, 0, 150)
    net.gen["name"], net.bus["area"], net.name = NAMES, ["@A", "+B"], "=1"
    return net, coupling.clear_centrally(net)


def test_tables_hold_the_result_with_its_units(coupled):
    tables = coupling.export(coupled)
    assert list(tables) == [
        "summary",
        "areas",
        "ties",
        "buses",
        "units",
        "branches",
        "calls",
        "calls on ties",
        "settings",
    ]
    for table, heading, name in [
        ("summary", "cost [$/h]", "cost"),
        ("areas", "export_mw [MW]", "export_mw"),
        ("ties", "capacity_price [$/MWh]", "capacity_price"),
        ("buses", "price [$/MWh]", "price"),
        ("units", "area", "unit_area"),
        ("branches", "loading_percent [%]", "loading_percent"),
    ]:
        np.testing.assert_array_equal(tables[table][heading], coupled[name])


def test_names_stay_text(tmp_path, named):
    for path in [tmp_path / "results.xlsx", tmp_path / "tables"] * 2:
        assert coupling.export(named[1], path)["units"]["name"].tolist() == NAMES
    book = openpyxl.load_workbook(tmp_path / "results.xlsx")
    assert book["units"]["B2"].value == "=SUM(A1)"
    assert not [c for sheet in book for row in sheet for c in row if c.data_type == "f"]
    units = pd.read_csv(tmp_path / "tables/units.csv")
    assert (list(units["name"]), list(units["area"])) == ([f"'{n}" for n in NAMES], ["'@A", "'+B"])
    np.testing.assert_allclose(units["p_mw [MW]"], named[1].p_mw)


def test_a_series_and_a_sweep_have_a_row_for_each_market(named):
    hours = pd.date_range("2026-06-01", periods=2, freq="h", tz="Europe/Berlin")
    ds = coupling.run_series(named[0], pd.DataFrame({"load": [1, 0.8]}, hours), mechanism="central")
    buses = coupling.export(ds)["buses"]
    assert buses["local time"].iloc[0] == "2026-06-01 00:00:00+02:00"
    np.testing.assert_array_equal(buses["price [$/MWh]"].unstack(), ds.price)
    points = coupling.sweep(named[0], cv=[0, 0.1], mechanism="central")
    assert coupling.export(points)["ties"].index.names == ["cv", "tie"]


def test_no_file_of_the_users_is_replaced(tmp_path, named):
    pp.to_excel(named[0], str(tmp_path / "grid.xlsx"))
    (tmp_path / "areas.csv").write_text("bus,area\n0,A\n")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in (tmp_path / "grid.xlsx", tmp_path, tmp_path / "new.csv"):
        with pytest.raises(coupling.InputError, match=r"stays as it is|no \.xlsx file"):
            coupling.export(named[1], path)
    with pytest.raises(coupling.InputError, match=r"no \.xlsx file"):
        coupling.save_result(named[1], tmp_path / "grid.xlsx")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
