"""Tables, times and profiles, as people save them."""

from datetime import datetime

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from grids import two_bus

import coupling
from coupling.coordinator.choice import Method
from coupling.files.areas import read_area_table
from coupling.files.reading import Reading
from coupling.grid.profiles import read_profiles
from coupling.market.preparing import checked_grid
from coupling.model.settings import Settings

AREAS = {"1": "Nord", "2": "Süd"}


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    if isinstance(content, list):
        book, path = openpyxl.Workbook(), tmp_path / "table.xlsx"
        for row in content:
            book.active.append(row)
        book.save(path)
    else:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        "bus,area\n1,Nord\n2,Süd",
        "bus,area\r\n1,Nord\r\n2,Süd\r\n".encode("utf-8-sig"),
        "bus\tarea\n1\tNord\n2\tSüd\n".encode("utf-16"),
        "sep=;\nAreas of the grid, 2026;;\n\n AREA ; Bus ;note\nNord;1,0;x\n;;\nSu\u0308d ;2;\n",
        ',"bus","area"\n0,"1","Nord"\n1,2.0,"Süd"\n',
        [["Areas"], [], [None, "Bus", "Area"], [None, 1.0, "Nord"], [], [None, "2", " Süd"]],
    ],
    ids=range(6),
)
def test_untidy_tables_read_as_clean_ones(tmp_path, content):
    assert read_area_table(saved(tmp_path, content)) == AREAS


def test_a_code_page_is_named_not_guessed(tmp_path):
    path = saved(tmp_path, "bus;area\n1;Nord\n2;Süd\n".encode("cp1252"))
    with pytest.raises(coupling.InputError, match=r"line 3.*--encoding"):
        read_area_table(path)
    assert read_area_table(path, "cp1252") == AREAS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("node,zone\n1,A\n", "no header row"),
        ("bus,area\n", "no rows"),
        ("bus,area,Area\n1,A,B\n", "two columns"),
        ("bus,area\n1,A\n1,B\n", "line 3: bus 1 is in both"),
        ("bus,area\n1,A\n2,\n", "line 3: bus 2 has no area"),
        ("bus,area\n1,A\n2,a\n", "letter case"),
        ("bus,area\n1.5,A\n", "whole number"),
        ("bus;area\n1.001;A\n", "'1.001' is ambiguous"),
        (b"\xd0\xcf\x11\xe0 old", "old or encrypted Excel"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, content, message):
    with pytest.raises(coupling.InputError, match=message):
        read_area_table(saved(tmp_path, content))


@pytest.fixture(scope="module")
def grid():
    net = two_bus(400)
    pp.create_load(net, 0, 100.0)
    pp.create_sgen(net, 0, 40.0, controllable=False)
    pp.create_sgen(net, 1, 0.0, min_p_mw=30.0, max_p_mw=80.0, controllable=True)
    pp.create_poly_cost(net, 1, "sgen", 1.0)
    return checked_grid(net, Settings(), Method())


def read(grid, source, **options):
    return read_profiles(source, grid, Reading(**options))


@pytest.mark.parametrize(
    "content",
    [
        "time,load MW\n2026-02-13 23:00,1200.5\n2026-02-14 00:00,900\n",
        ",load_mw\n2026-02-13T23:00:00,1200.5\n2026-02-14,900\n",
        "Last\nTime;Load [MW]\n13.02.2026 23:00;1.200,5\n13.02.2026 24:00;900\n",
        'time,load MW\n2/13/26 11:00 PM,"1,200.5"\n2/14/26 12:00 AM,900\n',
        "time;load MW\n14 Feb 2026 00:00;900\nFebruary 13, 2026 23:00;1 200,5\n",
        "date,hour,load MW\n2026-02-13,24,1200.5\n2026-02-14,1,900\n",
        "date,time,load MW\n20260213,23:00,1200.5\n20260214,00:00,900\n",
        "time,load MW\n13.02.2026 23:00 - 14.02.2026 00:00,1200.5\n14.02.2026 00:00 - 01:00,900\n",
        "time,load MW\n2026-02-14T00:00+01:00,1200.5\n2026-02-14 00:00Z,900\n",
        [
            ["time", "load MW"],
            [datetime(2026, 2, 13, 22, 59, 59, 999000), 1200.5],
            [datetime(2026, 2, 14), "900"],
        ],
    ],
    ids=range(10),
)
def test_times_and_numbers_as_people_write_them(tmp_path, grid, content):
    rows = read(grid, saved(tmp_path, content))
    np.testing.assert_array_equal(
        rows.periods.time, pd.date_range("2026-02-13 23:00", periods=2, freq="h")
    )
    np.testing.assert_array_equal(rows.values, [[1200.5], [900]])


def frame(times):
    return pd.DataFrame({"time": times, "load": 1.0})


def test_day_and_month_are_never_guessed(grid):
    times = frame(["01/02/2026 00:00", "01/02/2026 01:00"])
    with pytest.raises(coupling.InputError, match=r"ambiguous.*dayfirst"):
        read(grid, times)
    assert [
        pd.Timestamp(read(grid, times, dayfirst=told).periods.time[0]).month
        for told in (True, False)
    ] == [2, 1]


@pytest.mark.parametrize(("day", "hours"), [("2026-03-29", 23), ("2026-10-25", 25)])
def test_daylight_saving_days(grid, day, hours):
    true = pd.date_range(day, periods=hours, freq="h", tz="Europe/Berlin")
    on_the_clock = frame(true.strftime("%Y-%m-%d %H:%M"))
    with pytest.raises(coupling.InputError, match=r"(gap|duplicate).*timezone"):
        read(grid, on_the_clock)
    for rows in (
        read(grid, on_the_clock, timezone="Europe/Berlin"),
        read(grid, frame(true).set_index("time")),
    ):
        np.testing.assert_array_equal(rows.periods.time, true.tz_convert("UTC").tz_localize(None))
        assert rows.periods.timezone == "UTC"


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["13/02/2026", "02/14/2026"], {}, "order day and month differently"),
        (["13/02/2026"], {"dayfirst": False}, "no date"),
        (["25/03/24 10:00"], {}, "ambiguous"),
        ([datetime(2026, 1, 2), "13/02/2026"], {}, "may have swapped"),
        (["2026-03-29 02:00"], {"timezone": "Europe/Berlin"}, "doesn't exist"),
        (["2026-10-25 02:00"], {"timezone": "Europe/Berlin"}, "comes twice"),
        (["2026-01-01 00:00Z", "2026-01-01 01:00"], {}, "only some times have a zone"),
        (["2026-01-01 00:00 CST"], {}, "offset"),
        (["10:00", "11:00"], {}, "no date"),
        (["March 2026"], {}, "lacks a day"),
        ([46023.0, 46023.04], {}, "Format the column"),
        ([0, 1, 3], {}, "gap between 1 and 3"),
        (["2026-01-01", None], {}, "missing"),
        ([0], {"timezone": "Mars"}, "no time zone"),
    ],
)
def test_doubtful_times_are_refused(grid, times, options, message):
    with pytest.raises(coupling.InputError, match=message):
        read(grid, frame(times), **options)


def test_gaps_may_be_allowed(grid):
    assert list(read(grid, frame([3, 0, 1]), allow_gaps=True).periods.time) == [0, 1, 3]


@pytest.mark.parametrize(
    ("columns", "demand", "sgen_range"),
    [
        ({"load": 0.5}, [-40, 100, 150, 50], [30, 80]),
        ({"load": 0.5, "A": 2.0, "load:2": 0.0}, [-40, 400, 150, 0], [30, 80]),
        ({"LOAD@a MW": 150.0, "sgen": 0.25}, [-10, 100, 300, 50], [20, 20]),
        ({"sgen:0 MW": 7.0, "sgen@B": 0.5, "load:1 MW": 9.0}, [-7, 200, 9, 100], [30, 40]),
    ],
)
def test_profiles_by_kind_area_and_element(grid, columns, demand, sgen_range):
    hour = read(grid, pd.DataFrame(columns, [0])).grid_in_period(grid, 0)
    np.testing.assert_allclose(hour.source_mw, demand)
    np.testing.assert_allclose([hour.min_p_mw[-1], hour.max_p_mw[-1]], sgen_range)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"load@Q": 1.0}, "matches no element"),
        ({"load": 86.0}, "no factor"),
        ({"load": np.nan}, "no number"),
        ({"A": 1.0, "load@A": 1.0}, "same elements"),
    ],
)
def test_doubtful_profiles_are_refused(grid, columns, message):
    with pytest.raises(coupling.InputError, match=message):
        read(grid, pd.DataFrame(columns, [0]))


def test_unquoted_decimal_commas_are_refused(tmp_path, grid):
    with pytest.raises(coupling.InputError, match="line 2: more cells"):
        read(grid, saved(tmp_path, "time,load\n0,0,85\n"))


def test_a_column_of_remarks_is_skipped_with_a_warning(tmp_path, grid):
    path = saved(tmp_path, "time,load,Remarks\n0,0.85,checked\n1,0.9,\n")
    with pytest.warns(coupling.CouplingWarning, match="'Remarks' has no numbers"):
        ds = coupling.run_series(two_bus(400), path, mechanism="central")
    assert all("Remarks" in said for said in ds.warnings.values)
    assert read(grid, path).names == ["load"]


def test_a_nul_is_refused_with_its_line(tmp_path, grid):
    with pytest.raises(coupling.InputError, match="line 3: it holds a NUL"):
        read(grid, saved(tmp_path, "time,load\n0,0.85\n1,0.\09\n"))


def test_too_many_rows_are_refused_unread(tmp_path, grid):
    for source in (saved(tmp_path, "time,load\n" + "x\n" * 2_100_000), frame(range(2_000_001))):
        with pytest.raises(coupling.InputError, match="limit of 2,000,000 rows"):
            read(grid, source)
