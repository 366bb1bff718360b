"""`check` shows what is understood, and the list of columns that it goes by is the true one."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from checks import unchanged
from days import add_store, two_areas
from market.test_separate_nets import awkward_border

import coupling
from coupling.cli import main
from coupling.errors import Faults
from coupling.grid import columns, spelling
from coupling.grid.arrays import DIM
from coupling.grid.read import read_net
from coupling.grid.vocabulary import READ, columns_read
from coupling.model import formulations


def test_it_shows_the_net_and_solves_nothing(uneven, monkeypatch):
    monkeypatch.setattr(formulations, "physics", lambda *_: pytest.fail("A model was built."))
    with unchanged(uneven):
        found = coupling.check(uneven)
    by_area = uneven.load.p_mw.groupby(uneven.load.bus.map(uneven.bus.area)).sum()
    np.testing.assert_allclose(found.areas.demand_mw, by_area)
    assert list(found.areas.buses) == [24, 24, 25] and len(found.units) == 96
    assert found.ties.loc["line:103", ["from_area", "to_area"]].tolist() == ["C", "B"]
    assert found.ties.max_flow_mw["line:103"] == pytest.approx(150)
    assert str(found).startswith("rts96-uneven: 73 buses, 3 areas, 5 ties, 96 units. It can be")
    assert not found.warnings and list(found.missing) == ["ramp rate"]
    assert "r_ohm_per_km" in found.ignored["line"]


def test_what_is_missing_and_what_is_ignored():
    net = two_areas(ramp=1.0)
    pp.create_gen(net, 1, 0.0, max_p_mw=5.0, controllable=True, marginal_cost=7.0)
    net.line["max_loading_percent"], net.load["Sigma MW"] = 0.0, 3.0
    found = coupling.check(net)
    assert found.missing == {
        "cost": ["gen:2"],
        "ramp rate": ["gen:1", "gen:2"],
        "flow limit": ["line:0"],
    }
    assert "marginal_cost" in found.ignored["gen"] and "Sigma MW" not in found.ignored["load"]
    assert len(found.warnings) == 2 and "No flow limit for 1 branch (line:0)" in str(found)
    assert list(found.units.marginal_cost) == [10, 50, 0]


def test_each_column_with_its_unit_and_the_periods_with_their_zone(tmp_path, capsys):
    net = two_areas()
    pp.to_json(net, tmp_path / "net.json")
    (tmp_path / "day.csv").write_text(
        "time,West [kWh],gen:1 on,Price\n2026-05-31 23:00,90000,1,3\n"
        "2026-06-01 00:00,90000,1,3\n2026-06-01 01:00,20000,0,4\n2026-06-01 01:15,25000,1,5\n"
        "2026-06-01 01:30,25000,1,5\n"
    )
    mapping = {"West": "load@A", "gen:1 on": "gen:1 on"}
    options = {"profiles": tmp_path / "day.csv", "timezone": "Europe/Berlin", "columns": mapping}
    found = coupling.check(net, **options)
    rows = found.profiles.set_index("column")
    assert rows.loc["West [kWh]"].tolist() == ["profiles", "kWh", "power", ["load:0"], 80, 100]
    assert list(rows.unit) == ["kWh", "1 or 0", ""]
    assert list(rows.sets) == ["power", "on or off", "nothing"]
    assert list(found.periods.duration_h) == [1, 1, 0.25, 0.25, 0.25]
    assert found.periods.index[0] == pd.Timestamp("2026-05-31 21:00", tz="UTC")

    flags = ["--timezone", "Europe/Berlin", "--column", "West=load@A"]
    assert main(["check", f"{tmp_path}/net.json", "--profiles", f"{tmp_path}/day.csv", *flags]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "2 periods of 60 minutes, 3 periods of 15 minutes" in text and "Europe/Berlin" in text

    later = coupling.check(net, update=pd.DataFrame({"load %": [90.0, np.nan]}))
    assert later.profiles.highest.item() == 0.9 and "at hour 0" in str(later)


def test_faults_are_errors_and_an_operators_own_net_is_none(tmp_path, capsys):
    net = two_areas()
    own = coupling.split(net)["B"]
    own.bus.drop(columns="area", inplace=True)
    own.gen["in_service"] = False  # its neighbour supplies it
    assert coupling.check(own).border_buses == ["line:0"]
    assert "shown as one" in str(coupling.check(own))
    add_store(net, 1, 10, np.nan, 50)
    for given, keywords, message in (
        (net, {"profiles": pd.DataFrame({"load": [1.0]})}, "max_e_mwh"),
        (two_areas(), {"profiles": pd.DataFrame({"wind": [1.0]})}, "matches no element"),
        (coupling.split(two_areas()), {}, "one net"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            coupling.check(given, **keywords)
    net.gen["min_p_mw"] = 5000.0
    pp.to_json(net, tmp_path / "net.json")
    assert main(["check", f"{tmp_path}/net.json"]) == 2 and "min_p_mw" in capsys.readouterr().err


def one_of_everything():
    net = awkward_border()
    add_store(net, 1, 10, 100, 50)
    pp.create_ext_grid(net, 0)
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 10, 5], [10, 20, 6]])
    pp.create_sgen(net, 1, 5.0, 1.0)
    pp.create_shunt(net, 1, 1.0, 1.0)
    pp.create_ward(net, 1, 1.0, 1.0, 1.0, 1.0)
    pp.create_xward(net, 1, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0)
    pp.create_motor(net, 1, 1.0, 0.9)
    net["cap"] = pd.DataFrame({"units": ["gen:0"], "max_per_h": [500.0]})
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 1.0}
    for table in (net.trafo, net.trafo3w):
        for name, value in (
            taps | {"tap_changer_type": "Ratio", "tap_max": 5, "tap_min": -5}
        ).items():
            table[name] = value
    return net


def test_a_column_that_is_not_listed_has_no_effect():
    net = one_of_everything()
    changed = copy.deepcopy(net)
    for table in READ:
        assert len(net[table]), table
        for name in set(net[table].select_dtypes(["number", bool])) - columns_read(table):
            column = changed[table][name]
            changed[table][name] = ~column if column.dtype == bool else column.fillna(1) * 2 + 1
    before, after = (read_net(given, None, Faults()) for given in (net, changed))
    for name in DIM:
        np.testing.assert_array_equal(getattr(before, name), getattr(after, name), name)


def test_every_column_that_is_asked_for_is_listed(monkeypatch):
    asked = set()
    for method in ("optional", "flag"):
        original = getattr(columns.Elements, method)

        def noting(table, field, *default, original=original):
            asked.add((table.name, field))
            return original(table, field, *default)

        monkeypatch.setattr(columns.Elements, method, noting)
    read_net(one_of_everything(), None, Faults())
    # Code that several tables share asks each for these, which then change nothing.
    idle = {("ext_grid", "scaling"), ("ext_grid", "sigma_mw")}
    assert len(asked) > 100
    assert {(t, field) for t, field in asked if field not in columns_read(t)} == idle
    assert set(spelling._OPTIONAL) == set(READ)
