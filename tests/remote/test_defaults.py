"""Operators apart disclose their boundaries alone, unless they say more."""

import signal

import highspy
import numpy as np
import pandapower as pp
import pytest
from apart import Apart, assert_same
from grids import hard_net
from pytest import approx
from small_nets import buses, gen, hours, line, pair, store

import coupling
from coupling.cli import main
from coupling.results.schema import SETTLEMENT

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")

DAY = hours(1, 1).rename(columns={"load:0 MW": "load"})


def by_default(folder, net):
    market = Apart(folder, coupling.split(net))
    del market.own["disclose"]
    return market


def test_an_operator_keeps_its_store_to_itself(tmp_path):
    store(net := pair(10, 50), 1, 123.456, 50, mw=43.21)
    own = {"B": {"profiles": hours(60, 150), "message_log": tmp_path / "B.jsonl"}}
    ties, areas = by_default(tmp_path, net).run(own)
    log = (tmp_path / "B.jsonl").read_text()
    assert "123.456" not in log and "43.21" not in log and "OfferList" not in log
    assert ties.converged and ties.mechanism == areas["B"].mechanism == "admm"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("of_a", "of_b", "mechanism"),
    [
        ({"disclose": "offers"}, {}, "admm"),
        ({"disclose": "offers"}, {"disclose": "link-rows"}, "offers"),
        ({"disclose": "offers"}, {"disclose": "link-rows", "profiles": DAY}, "admm"),
        ({"disclose": "link-rows"}, {"disclose": "link-rows", "profiles": DAY}, "offers"),
    ],
)
def test_the_mechanism_is_the_fastest_that_all_allow(tmp_path, of_a, of_b, mechanism):
    ties, areas = by_default(tmp_path, pair(10, 50)).run({"A": of_a, "B": of_b}, {"cv": 0.0})
    assert {ds.mechanism for ds in (ties, *areas.values())} == {mechanism}
    assert areas["A"].cost.values == approx(1000, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("common", "word", "enough"),
    [
        ({"contingencies": "all"}, "outages", "boundaries,outages"),
        ({"mechanism": "offers"}, "offers", "offers"),
        ({"commitment": True}, "commitment", "boundaries,commitment"),
    ],
)
def test_a_market_that_needs_more_names_the_word(tmp_path, common, word, enough):
    gen(net := pair(10, lines=(1000, 1000)), 1, 50, least=10, committable=True)
    market, log = by_default(tmp_path, net), tmp_path / "B.jsonl"
    coordinator = market.coordinate(**{"commitment": False} | common)
    message = f"needs {word}, .* disclose='{enough}',.* Nothing has been disclosed"
    with pytest.raises(coupling.InputError, match=message):
        market.join("B", message_log=log).result()
    assert not log.exists()
    parties = coordinator, *(market.join(area, disclose=enough) for area in "AB")
    assert all(party.result().converged for party in parties)


def test_a_coordinator_that_nobody_joins_says_what_it_needs(tmp_path, capsys):
    command = ["coordinate", str(by_default(tmp_path, pair(10, 50)).folder), "--wait", "0.01"]
    for flags, words in (("--contingencies all", "boundaries,outages"), ("--gap 0.01", "offers")):
        assert main([*command, *flags.split()]) == 1
        assert f"discloses enough: '{words}'" in capsys.readouterr().err


@pytest.mark.slow
def test_an_infeasible_market_names_no_inner_branch(tmp_path):
    net = buses("A", "B", "B")
    line(net, 0, 1), line(net, 1, 2), gen(net, 0, 10), pp.create_load(net, 2, 100)
    own = {"B": {"profiles": hours(100), "update": hours(100, **{"line:1 MW": 50})}}
    coordinator, operators = by_default(tmp_path, net).start(own, {"cv": 0.0})
    for party in (coordinator, *operators.values()):
        assert "infeasible" in str(party.exception()) and "line:1" not in str(party.exception())
    journal = (tmp_path / "market/coordinator.journal").read_bytes()
    assert b"a limit inside area B" in journal and b"line:1" not in journal


@pytest.mark.slow
def test_ctrl_c_in_the_search_for_a_commitment_stops_only_that_operator(tmp_path, monkeypatch):
    net = pair(90, lines=(20,))
    for k in range(6):
        gen(net, 1, 10 + k, most=60 + 7 * k, least=45 + 5 * k, committable=True, start_up_cost=99)
    market, run = by_default(tmp_path, net), highspy.Highs.run
    market.own |= {"disclose": "boundaries,commitment", "cv": 0.0}
    day, terms = hours(130, 215, 95, 260), coupling.Commitment(gap=1e-6)

    def interrupted(highs):
        if len(highs.getLp().integrality_):
            monkeypatch.undo()
            signal.raise_signal(signal.SIGINT)
        return run(highs)

    others = market.coordinate(commitment=terms), market.join("A")
    monkeypatch.setattr(highspy.Highs, "run", interrupted)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            coupling.join(market.invitations["B"], market.nets["B"], profiles=day, **market.own)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert not any(party.done() for party in others)
    parties = market.join("B", profiles=day), *others
    assert all(party.result().converged for party in parties)


def importer(commits=False, has_store=False):
    net = pair(10, 50, lines=(1000, 1000))
    pp.create_load(net, 0, 50)
    if commits:
        gen(net, 1, 60, most=80, least=10, committable=True, start_notice_min=0.0)
    if has_store:
        store(net, 1, 10, 50, mw=5)
    return net


def check(folder, net, factor, own=None, disclose="boundaries", **common):
    """B's load changes by this factor after the day-ahead market, in which B imports all of it."""
    tables = {"profiles": DAY, "update": factor * DAY}
    tables |= {"actual": 1.03 * factor * DAY} if "balancing" in common else {}
    market = by_default(folder, net)
    ties, areas = market.run({"B": tables}, (own or {}) | {"disclose": disclose}, **common)
    merged, tables = coupling.merge([ties, *areas.values()]), {n: {"B": tables[n]} for n in tables}
    expected = coupling.couple(
        market.nets, mechanism=ties.mechanism, **tables, **common, **own or {}
    )
    assert_same(merged, expected, ["cost", "converged", *["realised_cost"] * ("actual" in tables)])
    settled = coupling.settle(market.nets, expected)
    assert_same(merged, settled, set(SETTLEMENT) & set(settled.data_vars), 0.5)
    assert float(ties.payment.sum()) == approx(0, abs=1e-3)
    return merged


@pytest.mark.slow
@pytest.mark.parametrize(
    ("net", "settings"),
    [
        ({}, {}),
        ({}, {"disclose": "link-rows"}),
        ({"has_store": True}, {"balancing": "coupled", "own": {"value_of_lost_load": 1000}}),
        ({"commits": True}, {"disclose": "boundaries,commitment"}),
        ({}, {"disclose": "boundaries,outages", "contingencies": "all"}),
    ],
)
def test_operators_settle_options_when_an_importers_load_falls(tmp_path, net, settings):
    merged = check(tmp_path, importer(**net), 0.8, reserve="options", **settings)
    assert merged.converged and np.isnan(merged.gain.sel(area="B")).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trade", "line_mw", "is_cleared"), [(True, 50, False), (False, 50, False), (True, 1000, True)]
)
def test_the_market_without_trade_is_cleared_only_if_there_is_trade(
    tmp_path, trade, line_mw, is_cleared
):
    """Behind a narrow line B's unit runs anyway. Otherwise B imports less, to hold its reserve."""
    pp.create_load(net := pair(10, 50, lines=(line_mw,)), 0, 50)
    merged = check(tmp_path, net, 1.0, reserve=coupling.Options(trade=trade))
    account = next((tmp_path / "market").rglob("B*.disclosed.txt")).read_text()
    assert ("market without trade" in account) == is_cleared
    assert is_cleared or merged.gain.values == approx(0, abs=0.01)


@pytest.mark.slow
def test_admm_settles_where_the_day_ahead_flows_can_only_just_be_held(tmp_path):
    net, own, _ = hard_net(9)
    market, terms = by_default(tmp_path, net), coupling.Options(trade=False)
    own.pop("reserve", None)
    _, areas = market.run(None, own, reserve=terms)
    expected = coupling.settle(market.nets, coupling.couple(market.nets, reserve=terms, **own))
    gain = sum(float(area.gain.sum()) for area in areas.values())
    assert gain == approx(float(expected.gain.sum(skipna=False)), rel=1e-4)
