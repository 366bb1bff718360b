"""HiGHS's search for a commitment, when it is interrupted, forked or short of time."""

import multiprocessing
import signal
import threading
import time

import highspy
import pytest
from commitments import random_case, reference_net

import coupling

BEST = 1_652_801  # a bound on the reference day


def cost_of_a_search():
    case = random_case(0)
    options = coupling.Commitment(gap=0)
    ds = coupling.clear_centrally(case.net, profiles=case.profiles, cv=0, commitment=options)
    return float(ds.total_cost)


def start_threads(count):
    """As a user's own program would, or any solve on a machine with more cores."""
    highspy.Highs.resetGlobalScheduler(True)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", count)
    highs.addVar(0, 1)
    highs.run()


@pytest.fixture(autouse=True)
def _no_threads_left():
    yield
    highspy.Highs.resetGlobalScheduler(True)


@pytest.mark.slow
@pytest.mark.parametrize("day_ahead", ["joint", "coupled"])
def test_ctrl_c_stops_the_search(monkeypatch, day_ahead):
    run, pressed, stopped = highspy.Highs.run, [], threading.Event()

    def press(_):
        if not pressed:
            pressed.append(time.monotonic())
            signal.raise_signal(signal.SIGINT)

    def pressing(highs):
        highs.cbMipInterrupt.subscribe(press)
        status = run(highs)
        if pressed:
            stopped.set()
        return status

    monkeypatch.setattr(highspy.Highs, "run", pressing)
    (net, day), options = reference_net(), coupling.Commitment(gap=0)
    with pytest.raises(KeyboardInterrupt):
        coupling.couple(net, profiles=day, cv=0, commitment=options, day_ahead=day_ahead)
    assert time.monotonic() - pressed[0] < 5
    assert stopped.wait(60)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_commits():
    start_threads(4)
    cost = cost_of_a_search()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(cost_of_a_search).get(60) == cost


@pytest.mark.slow
def test_the_number_of_cores_changes_nothing():
    (net, day), results = reference_net(), []
    for count in (1, 4):
        start_threads(count)
        results.append(coupling.clear_centrally(net, profiles=day[:9], cv=0))
    assert results[0].on.equals(results[1].on)
    assert results[0].day_ahead_lower_bound == results[1].day_ahead_lower_bound


@pytest.mark.slow
def test_the_time_limit_keeps_the_dive_and_its_bound():
    (net, day), options = reference_net(), coupling.Commitment(gap=0, time_limit_s=0.01)
    with pytest.warns(coupling.CouplingWarning, match="time limit"):
        ds = coupling.clear_centrally(net, profiles=day, cv=0, commitment=options)
    assert BEST <= ds.total_cost <= 1.01 * BEST and ds.day_ahead_gap < 0.015


@pytest.mark.slow
def test_a_turn_at_its_time_limit_dives_too():
    (net, day), options = reference_net(), coupling.Commitment(time_limit_s=0.001)
    best = coupling.clear_centrally(net, profiles=day[4:8], cv=0).total_cost
    with pytest.warns(coupling.CouplingWarning, match="time limit"):
        ds = coupling.couple(net, profiles=day[4:8], cv=0, commitment=options, day_ahead="coupled")
    assert ds.total_cost <= 1.01 * best
