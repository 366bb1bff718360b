"""Updates and actuals are read against the profiles, and untidy tables as their makers meant."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import CASES, case
from grids import two_bus

import coupling
from coupling.coordinator.choice import Method
from coupling.files.reading import Reading
from coupling.grid.profiles import read_profiles
from coupling.market.preparing import checked_grid
from coupling.model.settings import Settings

QUARTERS = pd.date_range("2026-01-05", periods=8, freq="15min")
BERLIN = {"timezone": "Europe/Berlin"}


@pytest.fixture(scope="module")
def grid():
    """Its loads are 200 MW in A and 300 MW in B."""
    return checked_grid(two_bus(400), Settings(), Method())


@pytest.fixture
def read(grid, tmp_path):
    def saved(name, table):
        if not isinstance(table, str):
            return table
        (tmp_path / name).write_text(table, "utf-8")
        return tmp_path / name

    def read(profiles, update=None, actual=None, **options):
        tables = map(saved, ("a.csv", "b.csv", "c.csv"), (profiles, update, actual))
        return read_profiles(next(tables), grid, Reading(**options), *tables)

    return read


@pytest.fixture
def loads(grid, read):
    """(period, load), as last known."""

    def loads(*tables, **options):
        rows = read(*tables, **options)
        known = enumerate(rows.periods.time)
        return np.array([rows.grid_in_period(grid, k, now, True).source_mw for k, now in known])

    return loads


def hours(day, numbers, heading="hour", value=100):
    return f"date,{heading},A MW\n" + "".join(f"{day},{k},{value}\n" for k in numbers)


@pytest.mark.parametrize(
    ("profiles", "update", "options", "changed"),
    [
        (hours("2026-01-05", range(1, 25)), hours("2026-01-05", [5, 6], value=7), {}, [4, 5]),
        (hours("2026-01-05", range(1, 25)), hours("5.1.2026", [5], "hr", 7), {}, [4]),
        (hours("2026-01-05", range(24)), hours("5.1.2026", [1, 2], "hr", 7), {}, [1, 2]),
        (
            hours("2026-01-05", range(1, 97), "period"),
            hours("5.1.2026", [6, 50], "interval", 7),
            {},
            [5, 49],
        ),
        (hours("2026-10-25", range(1, 26)), hours("2026-10-25", [1, 9], value=7), BERLIN, [0, 8]),
        (
            "Hour Ending,A MW\n" + "".join(f"2026-01-05 00:{m},100\n" for m in (15, 30, 45)),
            "end,A MW\n5.1.2026 00:30,7\n",
            {},
            [1],
        ),
        (
            "time,A MW\n12/01/2026 23:00,100\n13/01/2026 00:00,100\n",
            "start,A MW\n12/1/2026 23:00,7\n",
            {},
            [0],
        ),
        ("time;A MW\n0;100,0\n1;100\n", "time;A MW\n1;7,000\n", {}, [1]),
        ("time,A %\n0,50\n1,50\n", "time,A %\n1,3.5\n", {}, [1]),
        ("time,A MW\n0,100\n1,100\n", "time,A MW,B MW\n0,,300\n1,7,\n", {}, [1]),
        (
            pd.DataFrame({"A MW": 100.0}, QUARTERS),
            pd.DataFrame({"A MWh": 7.0, "duration_h": 1.0}, QUARTERS[4:5]),
            {},
            [4, 5, 6, 7],
        ),
        (
            pd.DataFrame({"A MW": 100.0}, QUARTERS),
            pd.DataFrame({"A MWh": 1.75}, QUARTERS[[0, 3, 6]]),
            {},
            [0, 3, 6],
        ),
        (
            "time,coast,east\n0,95,5\n1,95,5\n",
            "time,coast\n1,2\n",
            {"columns": {"coast": "A MW", "east": "A MW"}},
            [1],
        ),
        (
            "time,zone,mw\n0,X,100\n0,Y,1\n1,X,100\n1,Y,1\n",
            "time,zone,mw\n1,X,7\n",
            {"columns": {"X": "A"}},
            [1],
        ),
    ],
    ids=range(14),
)
def test_a_few_later_rows_land_where_they_are_meant(loads, profiles, update, options, changed):
    for tables in ((update,), (None, update)):
        found = loads(profiles, *tables, **options)
        expected = np.where(np.isin(np.arange(len(found)), changed), 7, 100)
        np.testing.assert_allclose(found, np.transpose([expected, 0 * expected + 300]))


def test_an_actual_keeps_the_scale_of_the_profiles_or_else_of_the_update(read, loads):
    day = pd.DataFrame({"A relative": [10.0, 40.0]})
    np.testing.assert_allclose(loads(day, None, 1.5 * day[:1])[:, 0], [75, 200])
    np.testing.assert_allclose(loads(None, day, 1.5 * day)[:, 0], [75, 300])
    with pytest.raises(coupling.InputError, match="no relative column for 'A'"):
        read(pd.DataFrame({"B": [1, 1]}), day)


def test_a_later_column_takes_the_place_of_its_namesake(loads):
    day = pd.DataFrame({"load": [0.5], "load@B": [0.1]})
    np.testing.assert_allclose(loads(day, 2 * day[["load"]]), [[200, 30]])
    np.testing.assert_allclose(loads(day[["load@B"]], 2 * day[["load"]]), [[200, 300]])


def test_a_blank_in_a_later_issue_leaves_the_earlier_issue(loads):
    later = pd.DataFrame({"A": [0.5, np.nan], "B": [0.5, 2], "issued": [-2, -1]}, [0, 0])
    np.testing.assert_allclose(loads(pd.DataFrame({"load": [1]}), later), [[100, 600]])


def test_an_update_that_may_be_a_slip_is_told(read):
    late = pd.DataFrame({"A": 2.0, "issued": QUARTERS[1:]}, QUARTERS[:-1])
    assert "changes nothing" in read(pd.DataFrame({"A": 1.0}, QUARTERS), late).notes[0]


def test_evenly_spaced_rows_must_say_how_long_they_last(loads):
    day, update = pd.DataFrame({"A": 1.0}, QUARTERS[:6]), pd.DataFrame({"A": 2.0}, QUARTERS[:6:2])
    with pytest.raises(coupling.InputError, match=r"one period in 2.*duration_h"):
        loads(day, update)
    np.testing.assert_allclose(loads(day, update.assign(duration_h=0.25))[:, 0], [400, 200] * 3)
    np.testing.assert_allclose(loads(day, update.assign(duration_h=0.5))[:, 0], 400)


def test_a_later_row_must_fit_the_periods(read):
    day = pd.DataFrame({"A": 1.0}, QUARTERS[::4])
    with pytest.raises(coupling.InputError, match="ends within a period"):
        read(day, day.assign(duration_h=0.25))
    with pytest.raises(coupling.InputError, match="no period of the profiles starts then"):
        read(day, pd.DataFrame({"A": 1.0}, QUARTERS[1:2]))


@pytest.mark.parametrize(
    "text",
    [
        "time,A\n,MW\n04.03.2026 00:00,1001\n04.03.2026 01:00,999\n",
        "time;A;\nhh:mm;[kW];\n4.3.26 00:00;1001000;\n4.3.26 01:00;999000;\nSumme;2000000;\n",
        "date,hour,A MW\n,,MW\n2026-03-04,1,1001\n2026-03-04,2,999\n2026-03-04,Total,2000\n",
        "time,A MW\n2026-03-04 00:00,1001\n2026-03-04 01:00,999\n,2000\n",
        "time,A MW\n2026-03-04 00:00,1001\n2026-03-04 01:00,999\nMax,1001\nSource: our own\n",
        'time,A MW\n2026-03-04 00:00,"1,001"\n2026-03-04 01:00,999\n',
    ],
    ids=range(6),
)
def test_units_totals_and_notes_are_no_rows(read, text):
    rows = read(text)
    assert list(rows.periods.time) == list(pd.date_range("2026-03-04", periods=2, freq="h"))
    np.testing.assert_allclose(rows.values[:, 0], [1001, 999])


def test_a_frame_with_a_row_of_totals(read):
    frame = pd.DataFrame({"A MW": [1.0, 2.0]}, QUARTERS[:2])
    frame.loc["Total"] = frame.sum()
    np.testing.assert_allclose(read(frame).periods.duration_h, [0.25, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,A MW\n0,1\n1,2\n,7\n", "line 4: the time is missing"),
        ("time,A MW\n,kW\n0,1\n", "one unit"),
        ('time,A MW\n0,"1,001"\n1,"1,002"\n', "ambiguous"),
        ("time,A\n46035,1\n46036,1\n", "number for a date"),
        ("day,A\n1,1\n2,1\n", "under 'day'"),
        ("time,A\n0,1\n15,1\n30,1\n", "period of 15 hours"),
        ("hour,A\n100,1\n200,1\n", "period of 100 hours"),
        ("timestamp,A\n0,1\n3600,1\n", "period of 3600 hours"),
    ],
    ids=range(8),
)
def test_what_is_in_doubt_is_refused(read, text, message):
    with pytest.raises(coupling.InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("minutes", "lengths"),
    [
        ([0, 5, 7.5, 10, 15, 16, 20], [5, 2.5, 2.5, 5, 1, 4, 5]),
        ([0, 3, 5, 10, 15, 17], [3, 2, 5, 5, 2, 3]),
        ([0, 5, 10, 12, 15, 25, 30], [5, 5, 2, 3, 5, 5, 5]),
        ([0, 60, 120, 180, 195, 210, 240], [60, 60, 60, 15, 15, 15, 15]),
    ],
)
def test_extra_stamps_beside_real_gaps(read, minutes, lengths):
    frame = pd.DataFrame({"A": 1.0}, QUARTERS[0] + pd.to_timedelta(minutes, "min"))
    np.testing.assert_allclose(60 * read(frame, allow_gaps=True).periods.duration_h, lengths)


def test_nyisos_column_of_zones_parts_the_repeated_hour(read):
    stamps = ["01:50:00,EDT", "01:55:00,EDT", "01:00:00,EST", "01:02:00,EST", "01:05:00,EST"]
    text = "Time Stamp,Time Zone,Name,Load\n" + "".join(f"11/02/2025 {s},X,9\n" for s in stamps)
    rows = read(text, columns={"X": "A MW"}, timezone="America/New_York", dayfirst=False)
    np.testing.assert_allclose(60 * rows.periods.duration_h, [5, 5, 2, 3, 5])


def test_rows_that_are_left_out_lend_their_time_to_no_other(read):
    frame = pd.DataFrame({"A": [1, np.nan] * 4, "B": 1.0}, QUARTERS)
    np.testing.assert_allclose(read(frame, allow_gaps=True).periods.duration_h, [0.25] * 4)


def test_the_limit_on_rows_is_exact(read, monkeypatch):
    monkeypatch.setattr("coupling.files.tables.MAX_ROWS", 60)
    text = "A title\n\ntime,A\n" + "".join(f"{k},1\n\n" for k in range(60))
    assert len(read(text).periods) == 60
    with pytest.raises(coupling.InputError, match="limit of 60 rows"):
        read(text + "60,1\n")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("mixed_steps.csv", {}),
        ("hour_ending_autumn.csv", {"timezone": "America/Chicago"}),
        ("eia_930.csv", {"columns": {"EAST [Demand (MW)]": "load"}}),
    ],
)
def test_load_profiles_gives_a_frame_that_reads_like_its_file(read, name, options):
    frame, rows = coupling.load_profiles(CASES / name, **options), read(CASES / name, **options)
    again = read(frame)
    assert ("duration_h" in frame) == (name == "mixed_steps.csv")
    for field in ("time", "duration_h", "local_timezone"):
        np.testing.assert_array_equal(getattr(again.periods, field), getattr(rows.periods, field))
    np.testing.assert_array_equal(again.values, rows.values)


@pytest.mark.parametrize(
    ("points", "cost"),
    [("3 0 0 0 0 400 4000", 10), ("4 0 0 50 500 50 500 400 4000", 10), ("2 5 0 5 0", 0)],
)
def test_a_piecewise_cost_may_list_a_point_twice(tmp_path, points, cost):
    (tmp_path / "case.m").write_text(
        "mpc.baseMVA = 100; mpc.bus = [1 3 100 0 0 0 1 1 0 220 1 1.1 0.9]; mpc.branch = [];\n"
        f"mpc.gen = [1 0 0 0 0 1 100 1 400 0]; mpc.gencost = [1 0 0 {points}];"
    )
    ds = coupling.clear_centrally(coupling.load_network(tmp_path / "case.m"), cv=0)
    assert float(ds.cost) == pytest.approx(100 * cost, abs=1e-6)


def test_a_converted_cost_may_have_a_segment_of_no_width():
    net = case("two_areas.m")
    before, price = coupling.clear_centrally(net).cost, net.poly_cost.cp1_eur_per_mw[0]
    net.poly_cost = net.poly_cost.drop(0)
    pp.create_pwl_cost(net, 0, "gen", [[0, 50, price], [50, 50, np.nan], [50, 900, price]])
    assert float(coupling.clear_centrally(net).cost) == pytest.approx(float(before))
