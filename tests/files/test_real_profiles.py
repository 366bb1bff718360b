"""Load as operators publish it. The layouts are theirs, and the numbers are made up."""

from datetime import date, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from checks import CASES, case

import coupling
from coupling.coordinator.choice import Method
from coupling.files.reading import Reading
from coupling.grid.profiles import read_profiles
from coupling.market.preparing import checked_grid
from coupling.model.settings import Settings
from coupling.report.summary import sections

BERLIN, CHICAGO = {"timezone": "Europe/Berlin"}, {"timezone": "America/Chicago"}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    grid = checked_grid(case("two_areas.m"), Settings(), Method())

    def read(source, **options):
        if isinstance(source, str):
            path = tmp_path_factory.mktemp("table") / "load.csv"
            path.write_text(source, "utf-8")
            source = CASES / source if source.endswith(".csv") else path
        return read_profiles(source, grid, Reading(**options))

    return read


def assert_periods(rows, first, hours):
    np.testing.assert_allclose(rows.periods.duration_h, hours)
    starts = pd.Timestamp(first) + pd.to_timedelta(np.cumsum([0, *hours[:-1]]), "h")
    np.testing.assert_array_equal(rows.periods.time, starts.round("s"))


@pytest.mark.parametrize(
    ("name", "options", "first", "hours"),
    [
        ("mixed_steps.csv", {}, "2026-06-01", [1] * 3 + [0.25] * 4),
        ("hours_1_to_6.csv", {}, "2026-06-01", [1] * 6),
        ("header_with_zone.csv", {"columns": {"Actual": "load"}}, "2026-06-13 22:00", [1, 1]),
        ("year_month_day_period.csv", {"columns": {"*": "MW"}}, "2026-06-01", [1, 1]),
        ("spring_blank_row.csv", BERLIN, "2026-03-29", [1, 1]),
        ("hour_ending_spring.csv", CHICAGO, "2026-03-08 06:00", [1] * 3),
        ("hour_ending_spring.csv", CHICAGO | {"hour_ending": True}, "2026-03-08 06:00", [1] * 3),
        ("hour_ending_autumn.csv", CHICAGO, "2026-11-01 05:00", [1] * 4),
    ],
)
def test_the_cases(read, name, options, first, hours):
    assert_periods(read(name, **options), first, hours)


def test_totals_use_each_rows_length():
    ds = coupling.run_series(case("two_areas.m"), CASES / "mixed_steps.csv", cv=0)
    assert float(ds.cost @ ds.duration_h) == pytest.approx(14000)
    assert "Over 4 h they cost 14,000 $" in sections(ds)[0].sentences[1]


EXPORTS = {
    "ENTSO-E": (
        '"MTU (CET/CEST)","Area","Actual Total Load (MW)","Day-ahead Total Load Forecast (MW)"\n'
        '"25/10/2026 02:45 (CEST) - 25/10/2026 02:00 (CET)","BZN|XX","200.00","-"\n'
        '"25/10/2026 02:00 (CET) - 25/10/2026 02:15 (CET)","BZN|XX","180.00","n/e"\n',
        {"columns": {"Actual Total Load": "load"}},
        "2026-10-25 00:45",
        0.25,
    ),
    "ENTSO-E in UTC": (
        "Time (UTC),Load [GW]\n14.06.2026 23:00 - 15.06.2026 00:00,0.2\n"
        "15.06.2026 00:00 - 15.06.2026 01:00,0.18\n",
        BERLIN,
        "2026-06-14 23:00",
        1,
    ),
    "SMARD": (
        "\ufeffDatum von;Datum bis;Gesamt (Netzlast) [MWh] Originalauflösungen;Pumpspeicher [MWh]\n"
        "29.03.2026 01:45;29.03.2026 03:00;50,00;1.000,25\n"
        "29.03.2026 03:00;29.03.2026 03:15;45,00;-\n",
        BERLIN | {"columns": {"Netzlast": "load"}},
        "2026-03-29 00:45",
        0.25,
    ),
    "SMARD, older": (
        "Datum;Anfang;Ende;Gesamt[MWh]\n14.01.2026;23:00;00:00;200\n15.01.2026;00:00;01:00;180\n",
        {"columns": {"Gesamt": "load"}},
        "2026-01-14 23:00",
        1,
    ),
    "ERCOT": (
        "OperDay,HourEnding,COAST,EAST,TOTAL,DSTFlag\n"
        "11/01/2026,02:00,150,50,999,N\n11/01/2026,02:00,100,80,999,Y\n",
        CHICAGO | {"dayfirst": False, "columns": {"coast": "load MW", "east": "load MW"}},
        "2026-11-01 06:00",
        1,
    ),
    "ERCOT archive": (
        'Hour Ending,ERCOT\n01/13/2026 24:00,200\n01/14/2026 01:00,"180.00"\n',
        {"columns": {"ERCOT": "load MW"}},
        "2026-01-13 23:00",
        1,
    ),
    "PJM": (
        "datetime_beginning_utc,datetime_beginning_ept,nerc_region,zone,load_area,mw,is_verified\n"
        + "".join(
            f"1/13/2026 {5 + k}:00:00 AM,1/13/2026 {k or 12}:00:00 AM,"
            f"RFC,Z,{area},{mw - 20 * k},True\n"
            for k in (0, 1)
            for area, mw in (("PE", 200), ("PEPCO", 999))
        ),
        {"columns": {"PE": "load"}},
        "2026-01-13 05:00",
        1,
    ),
    "another language": (
        "Kiedy;Moc\n2026-01-13 00:00;200000\n2026-01-13 03:00;180000\n",
        {"columns": {"Kiedy": "time", "Moc": "load kW"}},
        "2026-01-13",
        3,
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_as_downloaded(read, name):
    text, options, first, hours = EXPORTS[name]
    rows = read(text, **options)
    assert_periods(rows, first, [hours] * 2)
    np.testing.assert_allclose(rows.values, [[200], [180]])
    assert rows.names[0].casefold() == "load mw"


@pytest.mark.parametrize(
    ("day", "numbers", "first"),
    [
        ("2026-03-29", range(1, 24), "2026-03-28 23:00"),
        ("2026-03-29", [1, 2, *range(4, 25)], "2026-03-28 23:00"),
        ("2026-03-29", [0, 1, *range(3, 24)], "2026-03-28 23:00"),
        ("2026-10-25", range(1, 26), "2026-10-24 22:00"),
        ("2026-10-25", [1, 2, 3, *range(3, 25)], "2026-10-24 22:00"),
        ("2026-10-25", [1, 2, 3, 25, *range(4, 25)], "2026-10-24 22:00"),
    ],
)
def test_numbered_hours_on_the_days_that_the_clocks_change(read, day, numbers, first):
    load = 1 + np.arange(len(numbers)) / 100
    rows = read(pd.DataFrame({"date": day, "hour": numbers, "load": load}), **BERLIN)
    assert_periods(rows, first, [1] * len(numbers))
    np.testing.assert_array_equal(rows.values[:, 0], load)


def test_periods_of_five_minutes(read):
    table = pd.DataFrame({"Year": 2020, "Month": 1, "Day": 2, "Period": range(1, 289), "load": 1.0})
    assert_periods(read(table), "2020-01-02", [1 / 12] * 288)


@pytest.mark.parametrize("form", ["hh:mm", "[h]:mm"])
def test_the_end_of_a_day_in_a_workbook(tmp_path, read, form):
    book = openpyxl.Workbook()
    book.active.append(["date", "time", "load"])
    for clock in (time(23), timedelta(days=1)):
        book.active.append([date(2026, 6, 1), clock, 1])
        book.active.cell(book.active.max_row, 2).number_format = form
    book.save(tmp_path / "load.xlsx")
    assert_periods(read(tmp_path / "load.xlsx"), "2026-06-01 23:00", [1, 1])


@pytest.mark.parametrize(
    ("minutes", "options", "hours"),
    [
        ([0, 60, 120, 135, 150], {}, [1, 1, 0.25, 0.25, 0.25]),
        ([0, 240, 480], {}, [4, 4, 4]),
        ([0, 60, 300, 315, 330], {"allow_gaps": True}, [0.25] * 5),
        ([0, 60, 120, 300, 360], {"allow_gaps": True}, [1] * 5),
        ([0, 6000, 9000], {"allow_gaps": True}, [1] * 3),
        ([60, 120, 180, 195, 210], {"hour_ending": True}, [1, 1, 1, 0.25, 0.25]),
    ],
)
def test_lengths_from_the_steps(read, minutes, options, hours):
    times = pd.Timestamp("2026-01-01") + pd.to_timedelta(minutes, "min")
    np.testing.assert_allclose(
        read(pd.DataFrame({"load": 1.0}, times), **options).periods.duration_h, hours
    )


def test_days_across_a_change_of_the_clocks(read):
    days = pd.date_range("2026-03-28", periods=4, tz="Europe/Berlin")
    rows = read(pd.DataFrame({"load": 1.0}, days))
    assert (list(rows.periods.duration_h), rows.periods.local_timezone) == (
        [24, 23, 24, 24],
        "Europe/Berlin",
    )


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("header_with_zone.csv", {}, r"columns are 'Actual Total Load \[MW\] - BZN\|XX'"),
        ("year_month_day_period.csv", {}, "no factor.*--column '1=MW'"),
        ("header_with_zone.csv", {"columns": {"Wind": "sgen"}}, "Use one of 'Actual Total"),
        ("spring_blank_row.csv", {}, "line 3.*has no number.*--timezone"),
        ("hour_ending_autumn.csv", {}, "DST doesn't say which zone"),
        ("hour_ending_spring.csv", CHICAGO | {"hour_ending": False}, "doesn't exist"),
        ("Kiedy;Moc\n1;2\n", {}, "the columns found are 'Kiedy', 'Moc'"),
        ("date,hour,load\n2026-10-25,25,1\n", {}, "25 hours"),
        ("time,load %\n0,0.85\n", {}, "nowhere above 2"),
        ("time,load,duration_h\n0,1,2\n1,1,1\n", {}, "runs into the next"),
    ],
    ids=range(10),
)
def test_what_cant_be_read_says_what_to_do(read, source, options, message):
    with pytest.raises(coupling.InputError, match=message):
        read(source, **options)
