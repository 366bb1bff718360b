"""PyPSA's files. Each cost is worked out by hand. The benchmark checks against PyPSA itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pypsa_files import network, save_as_tables
from pytest import approx

import coupling
from coupling.cli import main

PLAIN_HOUR = 60 * 10 + 40 * 50
DE_TO_FR = {"bus0": "de", "bus1": "fr"}
STORE = {"bus": "fr", "p_nom": 30.0, "max_hours": 1.0}
DEAR_THEN_CHEAP = {"gas": {"marginal_cost": [50, 20]}}  # 2,600 + 1,400 with no store
COMMITTED = {"committable": True, "p_min_pu": 0.1}  # 50 MW of coal
RAMP = {"ramp_limit_up": 0.02, "ramp_limit_down": 0.02}  # 10 MW
SOLVED = {"p_nom_extendable": True, "p_nom_opt": 500.0}
TYPE, NO_CIRCUITS = "Al/St 490/64 4-bundle 380.0", {"num_parallel": 0.0, "s_nom": 10.0}
UNBUILT = {"p_nom_extendable": True, "capital_cost": 60.0}
GROWN = {"s_nom_extendable": True, "s_nom_opt": 100.0}
#: A MWh emits 1 t and 0.5 t.
FUELS = {
    "coal": {"carrier": "coal", "efficiency": 0.4},
    "gas": {"carrier": "gas", "efficiency": 0.4},
}


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cleared(ds, clear=coupling.clear_centrally, **settings):
    ds.to_netcdf("n.nc")
    net, profiles = coupling.load_network("n.nc"), coupling.load_profiles("n.nc")
    return clear(net, profiles=profiles, **{"cv": 0} | settings)


def loads(*mw):
    return {"Paris": {"p_set": list(mw)}}


def co2(constant, **others):
    return {
        "carriers": {"coal": {"co2_emissions": 0.4}, "gas": {"co2_emissions": 0.2}},
        "generators": FUELS,
        "global_constraints": {"co2": {"sense": "<=", "constant": constant} | others},
    }


def expansion(most_mwkm):
    limit = {"type": "transmission_volume_expansion_limit", "carrier_attribute": "AC, DC"}
    return {
        "lines": {"border": GROWN | {"length": 100.0, "carrier": "AC"}},
        "global_constraints": {"volume": limit | {"sense": "<=", "constant": most_mwkm}},
    }


CASES = {
    "a cap on CO2": (co2(140.0), 80 * 10 + 120 * 50),
    "a cap over long snapshots": (co2(280.0) | {"weights": [1, 3]}, 160 * 10 + 240 * 50),
    "a least use of a carrier": (
        co2(150.0, type="operational_limit", carrier_attribute="gas", sense=">="),
        50 * 10 + 150 * 50,
    ),
    "a Store of fuel under a cap": (  # its MWh emits 0.2 t
        co2(125.0)
        | {"stores": {"s": {"bus": "fr", "e_nom": 50.0, "e_initial": 50.0, "carrier": "gas"}}},
        80 * 10 + 70 * 50,
    ),
    "a generator's energy": ({"generators": {"coal": {"e_sum_max": 70.0}}}, 700 + 130 * 50),
    "a limit on expansion that is kept": (expansion(10_000.0), 2000),
    "a first output": ({"generators": {"coal": RAMP | {"p_init": 20.0}}}, 700 + 130 * 50),
    "a first output of a unit that was off": (
        {
            "generators": {
                "coal": COMMITTED | {"up_time_before": 0, "p_init": 500.0, "ramp_limit_up": 0.9}
            }
        },
        2 * PLAIN_HOUR,
    ),
    "a grown transformer keeps its reactance": (  # of 40 ohms
        {"transformers": {"t": DE_TO_FR | {"s_nom": 722.0, "x": 0.2} | GROWN}},
        2 * (750 + 25 * 50),
    ),
    "a grown transformer with a type": (
        {
            "lines": {"border": {"active": False}},
            "transformers": {"t": DE_TO_FR | {"type": "63 MVA 110/20 kV"} | GROWN},
        },
        2000,
    ),
    "a transformer that has grown from nothing": (
        {
            "lines": {"border": {"active": False}},
            "transformers": {"t": DE_TO_FR | {"x": 0.1} | GROWN},
        },
        2000,
    ),
    "no circuits, and no loop": (
        {"lines": {"border": {"type": TYPE, "length": 1.0} | NO_CIRCUITS}},
        2 * (100 + 90 * 50),
    ),
    "plain": ({}, 2 * PLAIN_HOUR),
    "an old file": ({"version": "0.17.1", "weights": [3, 3]}, 6 * PLAIN_HOUR),
    "weights": ({"weights": [0.5, 2], "loads": loads(100, 50)}, PLAIN_HOUR / 2 + 1000),
    "weights that are no whole seconds": (
        {"hours": 4, "weights": [1 / 7] * 4, "loads": loads(0, 50, 50, 50)}
        | {"generators": {"coal": RAMP}},
        (10 * (10 + 20 + 30) + 50 * (40 + 30 + 20)) / 7,
    ),
    "an infinite size that is off at times": (
        {"generators": {"gas": {"p_nom": np.inf, "p_max_pu": [1, 0]}}, "loads": loads(100, 50)},
        PLAIN_HOUR + 500,
    ),
    "a size that is a solver's noise": (
        {"generators": {"sun": {"bus": "fr", "p_nom": -1e-10}}},
        2 * PLAIN_HOUR,
    ),
    "a store that only borrows": (  # 20 MWh in the dear hour, to be paid back in the cheap one
        {"stores": {"s": {"bus": "fr", "e_nom": 20.0, "e_min_pu": [-1, 0], "e_max_pu": 0.0}}}
        | {"generators": DEAR_THEN_CHEAP},
        2600 + 1400 - 20 * (50 - 20),
    ),
    "a charge that is set at its limit": (
        {"stores": {"s": {"bus": "de", "e_nom": 90.0, "e_max_pu": 0.7, "e_set": [63, 63]}}},
        2 * PLAIN_HOUR + 630,
    ),
    "the first bus's carrier": (  # so the flows follow x, and not r
        {
            "buses": {"de": {"carrier": "AC"}, "fr": {"carrier": "low voltage"}},
            "lines": {"back": {"bus0": "fr", "bus1": "de", "x": 40.0, "r": 1.0, "s_nom": 99.0}},
        },
        2 * (750 + 25 * 50),
    ),
    "a link's ramp that can't bind": (
        {"links": {"l": DE_TO_FR | {"p_nom": 40.0, "ramp_limit_up": 1.0}}},
        2 * 1000,
    ),
    "an idle island": (
        {
            "buses": {"p": {"country": "FR"}, "q": {"country": "FR"}},
            "lines": {"pq": {"bus0": "p", "bus1": "q", "x": 1.0, "s_nom": 1.0, "s_max_pu": [1, 0]}},
        },
        2 * PLAIN_HOUR,
    ),
    "bids": ({"generators": {"gas": {"marginal_cost": [50, 5]}}}, PLAIN_HOUR + 500),
    "sun from zero": (
        {"generators": {"sun": {"bus": "fr", "p_nom": 500.0, "p_max_pu": [0, 1]}}},
        PLAIN_HOUR,
    ),
    "limits": ({"lines": {"border": {"s_max_pu": [0, 1.5]}}}, 5000 + 900 + 500),
    "no capacity": ({"lines": {"border": {"s_nom": 0.0}}}, 10_000),
    "an angle": ({"lines": {"border": {"v_ang_max": np.degrees(200 / 380**2)}}}, 2 * 4200),
    "a line's type": (  # 20 ohms, so it takes half of the other's flow
        {
            "lines": {
                "typed": DE_TO_FR
                | {"type": TYPE, "length": 250.0, "num_parallel": 2.0}
                | {"s_nom": 999.0}
            }
        },
        2 * (900 + 500),
    ),
    "a transformer": (  # as much reactance as 40 ohms
        {
            "transformers": {
                "t": DE_TO_FR | {"s_nom": 722.0, "x": 0.16, "tap_ratio": 1.25},
            }
        },
        2 * (750 + 25 * 50),
    ),
    "a lossy link": (
        {
            "links": {
                "l": DE_TO_FR | {"p_nom": 20.0, "efficiency": 0.5, "marginal_cost": [1, 100]},
            }
        },
        2 * PLAIN_HOUR + 20 * 11 - 10 * 50,
    ),
    "a link backwards": (
        {"links": {"l": {"bus0": "fr", "bus1": "de", "p_nom": 20.0, "p_min_pu": [-1, -0.5]}}},
        2 * PLAIN_HOUR - 30 * 40,
    ),
    "inactive": ({"generators": {"coal": {"active": False}}}, 10_000),
    "a sign": (
        {"generators": {"gas": {"sign": 1e-3, "p_nom": 5e5, "marginal_cost": 0.05}}},
        2 * PLAIN_HOUR,
    ),
    "a set point": ({"generators": {"coal": {"p_set": [10, np.nan]}}}, 4600 + PLAIN_HOUR),
    "ramps over unequal snapshots": (
        {"weights": [1, 3], "loads": loads(20, 100), "generators": {"coal": RAMP}},
        200 + 3 * (300 + 70 * 50),
    ),
    "a store ends empty": (
        {"storage_units": {"s": STORE | {"state_of_charge_initial": 30.0, "marginal_cost": 3.0}}},
        2 * PLAIN_HOUR - 30 * 47,
    ),
    "a cyclic store": (
        {
            "generators": DEAR_THEN_CHEAP,
            "storage_units": {"s": STORE | {"cyclic_state_of_charge": True, "standing_loss": 0.1}},
        },
        4000 + 30 * 20 - 27 * 50,
    ),
    "a reservoir": (
        {
            "storage_units": {
                "s": STORE
                | {"p_min_pu": 0.0, "efficiency_store": 0.0, "inflow": [100, 0], "spill_cost": 1.0}
            }
        },
        2 * PLAIN_HOUR - 60 * 50 + 40,
    ),
    "a last charge": (
        {"storage_units": {"s": STORE | {"state_of_charge_set": [np.nan, 20]}}},
        2 * PLAIN_HOUR + 20 * 50,
    ),
    "a Store behind links": (
        {
            "generators": {"gas": {"marginal_cost": [20, 50]}},
            "buses": {"tank": {"carrier": "H2"}},
            "links": {
                "in": {"bus0": "fr", "bus1": "tank", "p_nom": 99.0, "efficiency": 0.8},
                "out": {"bus0": "tank", "bus1": "fr", "p_nom": 99.0},
            },
            "stores": {"s": {"bus": "tank", "e_nom": 40.0, "e_max_pu": 0.5}},
        },
        4000 + 25 * 20 - 20 * 50,
    ),
    "a start": (
        {
            "generators": {
                "coal": COMMITTED
                | {"up_time_before": 0, "start_up_cost": 70.0, "stand_by_cost": 5.0}
                | {"ramp_limit_start_up": 0.11, "ramp_limit_up": 0.02}
            }
        },
        70 + 10 + 550 + 45 * 50 + PLAIN_HOUR,
    ),
    "time down": (
        {"generators": {"coal": COMMITTED | {"down_time_before": 1, "min_down_time": 2}}},
        5000 + PLAIN_HOUR,
    ),
    "a solved expansion": (
        {"lines": {"border": {"s_nom_extendable": True, "s_nom_opt": 100.0}}},
        2000,
    ),
}


@pytest.mark.filterwarnings("error::coupling.CouplingWarning")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_the_cost_is_pypsas(name):
    lists, cost = CASES[name]
    ds = cleared(network(**lists))
    assert [float(ds.day_ahead_total_cost), float(ds.total_cost)] == approx([cost] * 2, rel=1e-7)


@pytest.mark.parametrize(
    "name", ["limits", "a lossy link", "a cyclic store", "a reservoir", "a cap on CO2"]
)
@pytest.mark.slow
def test_the_areas_reach_it_too(name):
    lists, cost = CASES[name]
    ds = cleared(network(**lists), coupling.couple)
    assert float(ds.total_cost) == approx(cost, rel=2e-6)
    assert coupling.audit(coupling.load_network("n.nc"), ds).passed


def test_some_hours_get_their_share_of_a_cap():
    network(**co2(140.0)).to_netcdf("n.nc")
    net, first_hour = coupling.load_network("n.nc"), coupling.load_profiles("n.nc")[:1]
    ds = coupling.clear_centrally(net, profiles=first_hour, cv=0)
    assert float(ds.total_cost) == approx(40 * 10 + 60 * 50)


@pytest.mark.parametrize("path", ["folder", "n.xlsx"])
@pytest.mark.parametrize(
    "name", ["a cap over long snapshots", "a last charge", "a start", "inactive"]
)
@pytest.mark.slow
def test_a_folder_and_a_workbook_are_read(name, path):
    lists, cost = CASES[name]
    save_as_tables(network(**lists), path)
    net, profiles = coupling.load_network(path), coupling.load_profiles(path)
    for given in (profiles, path):
        ds = coupling.clear_centrally(net, profiles=given, cv=0)
        assert float(ds.total_cost) == approx(cost)
    assert ds.time[0] == pd.Timestamp("2030-01-01")


@pytest.mark.parametrize(("command", "path"), [("run", "folder"), ("series", "n.xlsx")])
@pytest.mark.slow
def test_the_commands_take_them(command, path):
    save_as_tables(network(loads=loads(100, 50)), path)
    assert main([command, path, "--cv", "0", "-o", "out.nc"]) == 0
    assert float(coupling.load_result("out.nc").cost.sum()) == approx(PLAIN_HOUR + 500)


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("lines.csv", "60.0", "6o", "lines 'border', s_nom: not a number"),
        ("loads-p_set.csv", "50.0", "", "'Paris', p_set.*gap"),
        ("loads-p_set.csv", "1,50.0", "", "can't be read as a PyPSA network"),
    ],
)
def test_a_damaged_table_is_refused(file, old, new, complaint, tmp_path):
    save_as_tables(network(loads=loads(100, 50)), "folder")
    path = tmp_path / "folder" / file
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(coupling.InputError, match=complaint):
        coupling.load_network("folder")


@pytest.mark.parametrize("load", [coupling.load_network, coupling.load_profiles])
def test_an_hdf5_file_is_told_the_way(load, tmp_path):
    (tmp_path / "n.h5").touch()
    with pytest.raises(coupling.InputError, match="export_to_netcdf"):
        load("n.h5")


def test_names_countries_and_places_are_kept():
    ds = cleared(network(**CASES["a Store behind links"][0]))
    assert ds.area.values.tolist() == ["DE", "FR"]
    assert ds.bus_area.values.tolist() == ["DE", "FR", "FR"]
    assert ds.bus_name.values.tolist() == ["de", "fr", "tank"] and ds.bus_x[0] == 10
    assert ds.unit_name.values.tolist() == ["coal", "gas", "s"] and ds.tie_name == "border"
    assert ds.indexes["time"].equals(pd.date_range("2030-01-01", periods=2, freq="h"))


def test_one_country_needs_areas():
    one = network(buses={"fr": {"country": "DE"}})
    with pytest.raises(coupling.InputError, match=r"just one country.*areas="):
        cleared(one)
    assert cleared(one, areas=2).sizes["area"] == 2


def test_stores_that_weigh_less_than_the_objective_are_scaled():
    ds = network(**CASES["a cyclic store"][0])
    ds["snapshots_objective"] = 10 * ds["snapshots_objective"]
    with pytest.warns(coupling.CouplingWarning) as caught:
        assert float(cleared(ds).total_cost) == approx(10 * CASES["a cyclic store"][1])
    assert "10 times" in str(caught[0].message) and "far apart" in str(caught[1].message)


@pytest.mark.parametrize(
    ("lists", "complaint"),
    [
        ({"generators": {"gas": {"p_nom_extendable": True}}}, "'gas'.*p_nom_extendable"),
        ({"generators": {"gas": SOLVED | {"p_nom_min": 600.0}}}, "'gas'.*p_nom_opt.*has changed"),
        ({"links": {"chp": DE_TO_FR | {"bus2": "de"}}}, "'chp'.*bus2.*more than two ends"),
        ({"links": {"l": DE_TO_FR | {"efficiency": [1, 0.9]}}}, "'l'.*efficiency.*over time"),
        ({"links": {"l": DE_TO_FR | RAMP}}, "'l'.*ramp_limit_up"),
        (
            {"lines": {"new": DE_TO_FR | {"type": TYPE, "length": 1.0} | NO_CIRCUITS}},
            "'new', num_parallel.*in a loop",
        ),
        (
            {"generators": {"coal": COMMITTED | {"min_up_time": 3.0, "p_max_pu": [1, 0]}}},
            "'coal', p_max_pu.*still owes",
        ),
        (co2(1.0, type="co2_atmosphere"), "'co2', type"),
        (co2(1.0) | {"generators": {"coal": FUELS["coal"] | {"efficiency": [1, 2]}}}, "efficiency"),
        (
            co2(1.0) | {"storage_units": {"s": STORE | {"carrier": "gas", "inflow": 1.0}}},
            "'s', carrier.*counts its charge",
        ),
        (expansion(9_000.0), "'volume', constant.*break it"),
        (
            {
                "generators": {"gas": SOLVED, "coal": UNBUILT},
                "buses": {"de": {"marginal_price": [50, 50]}},
            },
            "'coal', p_nom_opt.*added after the solve",
        ),
        ({"generators": {"gas": {"p_min_pu": [0, 2]}}}, "'gas'.*p_min_pu"),
        ({"generators": {"gas": {"p_max_pu": [1, np.nan]}}}, "'gas'.*p_max_pu.*NaN"),
        ({"generators": {"gas": {"bus": "es"}}}, "'gas'.*no such bus"),
        ({"lines": {"border": {"type": "string"}}}, "'border'.*no such type"),
        ({"stores": {"s": {"bus": "de", "e_nom": np.inf}}}, "'s'.*no finite range"),
        ({"stores": {"s": {"bus": "de", "e_nom": 1.0, "e_min_pu": 2.0}}}, "e_min_pu.*e_max_pu"),
        ({"stores": {"s": {"bus": "de", "e_nom": 1.0, "e_set": [0, 2]}}}, "e_set.*outside"),
        ({"stores": {"s": {"bus": "de", "marginal_cost_storage": 1.0}}}, "marginal_cost_storage"),
        ({"processes": {"steel": DE_TO_FR}}, "'steel'.*not read"),
    ],
)
@pytest.mark.slow
def test_what_is_not_read_is_refused_by_name(lists, complaint):
    with pytest.raises(coupling.InputError, match=complaint):
        cleared(network(**lists))


@pytest.mark.parametrize("dim", ["investment_periods", "scenario"])
def test_several_futures_are_refused(dim):
    with pytest.raises(coupling.InputError, match=dim.replace("_", " ")):
        cleared(network().assign_coords({dim: [2030, 2040]}))


@pytest.mark.parametrize(
    ("lists", "warning"),
    [
        ({"generators": {"coal": COMMITTED | RAMP}}, "start_up of 'coal'"),
        ({"generators": {"coal": COMMITTED | {"ramp_limit_shut_down": 0.05}}}, "down of 'coal'"),
        (
            {
                "generators": {"gas": SOLVED, "coal": UNBUILT},
                "buses": {"de": {"marginal_price": [30, 30]}},
            },
            "'coal'.*opt of 0",
        ),
        ({"buses": {"rock": {}}}, "'rock' is joined to no country"),
        ({"version": "0.25.0", "generators": {"coal": {"p_set": 5.0}}}, "p_set fixes .*'coal'"),
        (
            {"links": {"l": DE_TO_FR | {"p_nom": 1.0, "p_min_pu": -1.0, "efficiency": 0.9}}},
            "backwards, the link 'l'",
        ),
    ],
)
@pytest.mark.slow
def test_or_warned_of(lists, warning):
    with pytest.warns(coupling.CouplingWarning, match=warning):
        cleared(network(**lists))


def test_a_result_and_a_network_are_told_apart():
    coupling.save_result(cleared(network()), "result.nc")
    for load in (coupling.load_network, coupling.load_profiles):
        with pytest.raises(coupling.InputError, match="is a result of coupling"):
            load("result.nc")
    with pytest.raises(coupling.InputError, match="is a PyPSA network"):
        coupling.load_result("n.nc")
    with pytest.raises(coupling.InputError):
        coupling.save_result(coupling.load_result("result.nc"), "n.nc")
    assert len(coupling.load_network("n.nc").bus) == 2


@pytest.mark.parametrize("command", ["run", "series"])
@pytest.mark.slow
def test_the_commands_take_the_file_and_pick_hours(command, capsys):
    store = {"s": STORE | {"state_of_charge_initial": 30.0}}
    network(4, loads=loads(10, 100, 110, 40), storage_units=store).to_netcdf("n.nc")
    words = [command, "n.nc", "--cv", "0", "-o", "out.nc", "--from", "2030-01-01 01:00"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert main([*words, "--hours", "2"]) == 0
    ds = coupling.load_result("out.nc")
    assert ds.time.dt.hour.values.tolist() == [1, 2]
    assert float(ds.cost.sum()) == approx(2 * PLAIN_HOUR + (10 - 30) * 50)
    assert main([*words, "--hours", "4"]) == 2 and "Only 3 hours" in capsys.readouterr().err
    assert main([*words[:-1], "2031-01-01"]) == 2 and "no snapshot" in capsys.readouterr().err
