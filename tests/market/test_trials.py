"""The answers that a trial finds for the calls, and what its replies disclose."""

import json
from functools import partial

import numpy as np
import pandapower as pp
import pytest
from all_calls import random_case
from apart import Apart, assert_same
from market.test_random_options import settings_of
from pytest import approx
from rooms import pool
from small_nets import buses, gen, line

import coupling
from coupling.protocol.trials import OF_A_TRIAL, AskNeeded, SetCalls, TryCalls

ANSWERS = ("call_p_mw", "call_flow_mw", "reserve_up_mw", "reserve_down_mw", "option_up_mw")
BY_ROUNDS = [coupling.couple, partial(coupling.couple, mechanism="admm")]


def test_free_room_is_what_moving_all_units_by_one_share_uses():
    """In a call they can move 15 and 45 MW, and all areas together need 50."""
    net = pool(a={"ramp_mw_per_min": 1.0, "max_p_mw": 300}, b={"ramp_mw_per_min": 3.0})
    net.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 10.0, 0.1  # so both make 100 MW
    ds = coupling.couple(net)
    assert ds.call_p_mw.sel(call="area B up").values == approx([10, 30], abs=0.01)
    for room in (ds.reserve_up_mw, ds.reserve_down_mw):
        assert room.values == approx([12.5, 37.5], abs=0.01)


@pytest.mark.parametrize("clear", [coupling.clear_centrally, coupling.couple])
def test_the_same_answers_come_out_twice(clear):
    first, second = (clear(case.net, **settings_of(case)) for case in map(random_case, (10, 10)))
    assert first.call_price.any() and first[list(ANSWERS)].equals(second[list(ANSWERS)])


@pytest.mark.parametrize("seed", [22, pytest.param(9, marks=pytest.mark.slow)])
def test_the_rounds_find_the_central_answers_where_the_schedule_is_unique(seed):
    """Curved costs make it so. Some call binds."""
    case = random_case(seed)
    case.net.poly_cost["cp2_eur_per_mw2"] = 0.05
    case.net.dcline["in_service"] = False
    case.net.gen["reserve_cost"] = np.nan
    central = coupling.clear_centrally(case.net, **settings_of(case))
    assert central.call_price.max() > 0.1
    for clear in BY_ROUNDS:
        assert_same(clear(case.net, **settings_of(case)), central, ("p_mw", *ANSWERS), 0.05)


def trial_replies(folder, money):
    """By area. A's inner line binds in a call, and `money` multiplies all costs."""
    net = buses("A", "A", "B")
    line(net, 0, 1, 100), line(net, 1, 2, 5), pp.create_load(net, 1, 100)
    for bus, price in enumerate((10.37, 50.71, 61.93)):
        gen(net, bus, money * price, ramp_mw_per_min=0.1 if bus == 1 else 10.0)
    (folder := folder / str(money)).mkdir()
    market, logs = Apart(folder, coupling.split(net)), {area: folder / area for area in "AB"}
    del market.own["disclose"]
    ties, areas = market.run({area: {"message_log": log} for area, log in logs.items()})
    assert ties.converged and areas["A"].call_flow_dual.sel(branch="line:0").any()
    kinds = {kind.__name__ for kind in (*OF_A_TRIAL, AskNeeded, SetCalls, TryCalls)}
    entries = [json.loads(row) for log in logs.values() for row in log.read_text().splitlines()]
    return [
        entry["disclosed"]
        for entry in entries
        if entry["received"]["kind"] in kinds and entry["market"] == "intraday"
    ]


def leaves(value):
    if isinstance(value, dict):
        value = [part for name, part in value.items() if name != "kind"]
    return [leaf for part in value for leaf in leaves(part)] if isinstance(value, list) else [value]


@pytest.mark.slow
def test_no_reply_of_a_trial_holds_a_label_or_a_cost(tmp_path):
    """So none changes with the currency."""
    replies, dearer = (trial_replies(tmp_path, money) for money in (1, 64))
    kinds = {str(reply["kind"]) for reply in replies if isinstance(reply, dict)}
    assert kinds >= {"Moved", "Slopes", "Reach", "Factored", "Injected"}
    assert {leaf for leaf in leaves(replies) if isinstance(leaf, str)} <= {"inf", "-inf"}
    told, told_if_dearer = (np.array(leaves(each), float) for each in (replies, dearer))
    assert told == approx(told_if_dearer, abs=1e-3, nan_ok=True)
