"""UCTE models of two countries. Power costs 10 in the north and 50 in the south."""

import pandapower as pp
import pytest
from pytest import approx

import coupling

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower", "error::coupling.CouplingWarning")

MW_OF_100_A = 3**0.5 * 38


def node(code, load="", power="", least="", most="", kind=0):
    """Generation counts as negative."""
    voltage = "400.00" if kind else ""
    numbers = "".join(f" {number:>7}" for number in (load, "", power, "", least, most))
    return f"{code} {'':12} 0 {kind} {voltage:6}{numbers}"


def line(start, end, status=0, x=10.0, amperes=100, order=1):
    return f"{start} {end} {order} {status} {0:6} {x:6} {0:8} {amperes:>6}"


def trafo(mva="", amperes="", b=0):
    return f"{NORTH} {SOUTH} 1 0 380.0 380.0 {mva:>5} {0:6} {10:6} {b:8} {0:6} {amperes:>6}"


NORTH, SOUTH, BORDER = "DNORD111", "FSUD_111", "XNS_FR11"
NODES = {
    "DE": [node(NORTH, 100, -200, 0, -600, kind=3)],
    "FR": [node(SOUTH, 200, -100, 0, -600, kind=2)],
    "XX": [node(BORDER)],
}


@pytest.fixture
def load(tmp_path):
    def net_of(*lines, trafos=(), **nodes):
        zones = [row for zone, rows in (NODES | nodes).items() for row in (f"##Z{zone}", *rows)]
        rows = ["##C 2007.05.01", "##N", *zones, "", "##L", *lines, "", "##T", *trafos]
        (tmp_path / "case.uct").write_text("\n".join(rows))
        net = coupling.load_network(tmp_path / "case.uct")
        for table in ("gen", "sgen"):
            for unit, name in net[table]["name"].items():
                pp.create_poly_cost(net, unit, table, 10 if name.startswith("D") else 50)
        return net

    return net_of


def trade_mw(net, clear=coupling.clear_centrally, **settings):
    return (11_000 - float(clear(net, cv=0, **settings).cost)) / 40


@pytest.mark.parametrize(
    ("half", "mw"),
    [
        ({"status": 1}, MW_OF_100_A),
        ({"x": -4.0}, MW_OF_100_A),
        ({"status": 1, "amperes": ""}, 200),
        ({"status": 9}, 0),
    ],
)
def test_equivalents_and_series_capacitors_keep_their_limits(load, half, mw):
    net = load(line(NORTH, BORDER, **half), line(SOUTH, BORDER, amperes=1000))
    assert trade_mw(net) == approx(mw, abs=1e-6)


def test_an_equivalent_keeps_its_reactance_and_its_name(load):
    net = load(line(NORTH, SOUTH, 1, 30.0, 900), line(NORTH, SOUTH, amperes=900, order=2))
    ds = coupling.clear_centrally(net, cv=0)
    flows = dict(zip(ds.branch_name.values, ds.flow_mw.values, strict=True))
    assert flows == approx({f"{NORTH}_{SOUTH}_1": 50, f"{NORTH}_{SOUTH}_2": 150})


@pytest.mark.parametrize("b", [0, 1])  # with none, the converter makes it an impedance
@pytest.mark.parametrize(
    ("rating", "mw"), [({"mva": 500, "amperes": 100}, MW_OF_100_A), ({"mva": 80}, 80), ({}, 200)]
)
def test_a_transformer_has_its_current_limit_or_else_its_rating(load, rating, mw, b):
    assert trade_mw(load(trafos=[trafo(**rating, b=b)])) == approx(mw)


@pytest.mark.parametrize(
    "lines",
    [
        [line(NORTH, SOUTH, 2, 0.0), line(NORTH, SOUTH, 7, 0.0, order=2)],
        [line(NORTH, BORDER, 2, 0.0, ""), line(SOUTH, BORDER, 2, 0.0)],
    ],
)
def test_a_border_on_a_busbar_coupler(load, lines):
    assert trade_mw(load(*lines), coupling.couple) == approx(MW_OF_100_A, rel=1e-5)


@pytest.mark.parametrize("other", [(0, 10.0), (2, 0.0)])
def test_separate_files_meet_at_a_busbar_coupler(load, other):
    nets = {
        "DE": load(line(NORTH, BORDER, 2, 0.0), FR=[]),
        "FR": load(line(SOUTH, BORDER, *other, 1000), DE=[]),
    }
    assert trade_mw(nets, coupling.couple) == approx(MW_OF_100_A, rel=1e-5)


def test_a_coupler_within_a_country_keeps_its_limit(load):
    north = [*NODES["DE"], node("DNORD112")]
    coupler = line(NORTH, "DNORD112", 2, 0.0)
    net = load(coupler, line("DNORD112", SOUTH, amperes=""), DE=north)
    assert trade_mw(net) == approx(MW_OF_100_A)
    net = load(coupler, line("DNORD112", SOUTH, amperes=""), line(NORTH, SOUTH), DE=north)
    assert trade_mw(net, contingencies="all") == approx(MW_OF_100_A)


def test_an_idle_plant_is_in_the_market(load):
    net = load(line(NORTH, SOUTH, amperes=""), DE=[node(NORTH, 100, 0, 0, -600)])
    assert trade_mw(net) == approx(200)
    net.poly_cost = net.poly_cost[net.poly_cost.et == "gen"]
    assert coupling.check(net).missing["cost"] == ["sgen:0"]


def test_an_idle_plant_is_not_forced_to_run(load):
    net = load(line(NORTH, SOUTH, amperes=""), FR=[node(SOUTH, 200, 0, -80, -600)])
    assert trade_mw(net) == approx(200, rel=1e-5)


def test_a_plant_with_no_limits_keeps_its_power(load):
    net = load(line(NORTH, SOUTH, amperes=""), FR=[node(SOUTH, 200, -30, 0, 0, kind=2)])
    assert trade_mw(net) == approx(170)
