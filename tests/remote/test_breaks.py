"""A market that is broken off, or whose messages go astray, ends as an unbroken one does."""

import itertools
import multiprocessing
import os
import random
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import pytest
from apart import Apart, assert_same, free_url
from days import add_store, table
from grids import two_bus
from market.test_separate_nets import pair

import coupling
from coupling.cli import main
from coupling.https.client import Line
from coupling.https.journal import Journal
from coupling.report.page import report_page

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")]

DAY = {"profiles": table({"load": [0.8, 1.0]})}


def nets():
    net = two_bus(200, 0, 80)
    add_store(net, 1, 20, 40, 50)
    return coupling.split(net)


@cache
def unbroken():
    with TemporaryDirectory() as folder:
        return Apart(Path(folder), nets()).run(of_all=DAY)


def assert_as_unbroken(ties, areas):
    for found, expected in ((ties, unbroken()[0]), *((areas[a], unbroken()[1][a]) for a in areas)):
        assert_same(found, expected, expected.variables, tolerance=0)


def dying(function, arguments, keywords, writes):
    """Run a party, and kill it just before or just after a write of its journal, by turns."""
    moments = itertools.count()

    def deadly(write):
        def around(*values):
            for is_done in (False, True):
                if is_done:
                    write(*values)
                if next(moments) == writes:
                    os.kill(os.getpid(), signal.SIGKILL)

        return around

    Journal.add, Journal.add_reply = deadly(Journal.add), deadly(Journal.add_reply)
    function(*arguments, **keywords)


def kills_until_done(function, *arguments, moments, **keywords):
    """The same call in one process after another. Each dies at the next of these moments."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["coupling.cli.operators", "coupling.https.server", "httpx"])
    for kills, moment in enumerate(itertools.cycle(moments)):
        process = context.Process(target=dying, args=(function, arguments, keywords, moment))
        process.start()
        process.join()
        if process.exitcode != -signal.SIGKILL:
            assert process.exitcode == 0
            return kills


def test_an_operator_is_killed_at_every_request(tmp_path):
    market, output = Apart(tmp_path, nets()), tmp_path / "A.nc"
    coordinator, other = market.coordinate(), market.join("B", **DAY)
    arguments = market.invitations["A"], market.nets["A"]
    keywords = {"moments": (1, 2), "output": output, **market.own, **DAY}
    kills = kills_until_done(coupling.join, *arguments, **keywords)
    assert_as_unbroken(
        coordinator.result(), {"A": coupling.load_result(output), "B": other.result()}
    )
    assert kills > unbroken()[0].rounds + unbroken()[0].day_ahead_rounds + 10


def test_the_coordinator_is_killed_in_every_exchange(tmp_path):
    market, output = Apart(tmp_path, nets()), tmp_path / "ties.nc"
    operators = {area: market.join(area, **DAY) for area in "AB"}
    keywords = {"moments": (2, 5, 1, 4, 3), "output": output, "deadline_s": 30}
    kills = kills_until_done(coupling.coordinate, market.folder, **keywords)
    areas = {area: operator.result() for area, operator in operators.items()}
    assert_as_unbroken(coupling.load_result(output), areas)
    assert kills > 2 * (unbroken()[0].rounds + unbroken()[0].day_ahead_rounds)


def command(words, killed_at=None):
    """Run `coupling` in a process. It is killed at the line `killed_at`, and is run again."""
    arguments = [sys.executable, "-m", "coupling", *words.split()]
    if killed_at:
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
            assert any(line.startswith(killed_at) for line in process.stderr)
            process.kill()
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done


def test_the_commands_with_kills_on_both_sides(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for words in ("split rts96-uneven -o nets", f"invite A B C --url {free_url()} -o market"):
        assert main(words.split()) == 0
    joining = "join market/{0}.invite nets/{0}.json --cv 0.05 -o {0}.nc --wait 120".format
    with ThreadPoolExecutor(4) as pool:
        parties = [
            pool.submit(
                command, "coordinate market -o ties.nc --deadline 120", "intraday market, round 1"
            ),
            pool.submit(command, joining("A"), "day-ahead market, round 4"),
            *(pool.submit(command, joining(area)) for area in "BC"),
        ]
        coordinator, first, second, _ = (party.result() for party in parties)
    assert "day-ahead market, round 2 (from the journal)" in coordinator.stderr + first.stderr
    assert "waiting for area A" in second.stderr and "doesn't answer" in second.stderr
    assert "PAYMENTS" in coordinator.stdout and "DISCLOSED" in first.stdout
    for words in ("merge A.nc B.nc C.nc -o all.nc", "report A.nc", "export A.nc", "report ties.nc"):
        assert main(words.split()) == 0
    own_nets = {area: coupling.load_network(f"nets/{area}.json") for area in "ABC"}
    expected = coupling.couple(own_nets, cv=0.05, mechanism="admm")
    names = "cost", "p_mw", "price", "rounds", "day_ahead_rounds"
    assert_same(coupling.load_result("all.nc"), expected, names)

    assert main(["split", "rts96-uneven", "-o", "nets"]) == 0  # the same files again
    assert main(["split", "rts96", "-o", "nets"]) == 2
    assert "stays as it is" in capsys.readouterr().err


def test_calls_that_are_dropped_repeated_or_late(tmp_path, monkeypatch):
    unbroken()
    post, chance, sent, mishaps = Line._post, random.Random(0), {}, set()

    def unreliable(line, content):
        earlier, mishap = sent.setdefault(line, []), chance.randrange(8)
        earlier.append(content)
        mishaps.add(mishap)
        if mishap == 0:
            raise httpx.ConnectError("lost on its way there")
        answer = post(line, content)
        if mishap == 1:  # the connection is cut, and the answer is lost with it
            for connection in line._transport._pool.connections:
                connection._connection._network_stream._sock.shutdown(socket.SHUT_RDWR)
            raise httpx.ReadError("lost on its way back")
        if mishap == 2:
            return post(line, content)
        if mishap == 3:  # an old call comes late, and the operator gets the answer to that
            return post(line, chance.choice(earlier))
        return answer

    monkeypatch.setattr(Line, "_post", unreliable)
    assert_as_unbroken(*Apart(tmp_path, nets()).run(of_all=DAY))
    assert mishaps >= {0, 1, 2, 3}


class Gone(BaseException):
    """It stops a party as Ctrl-C would."""


def stop_at(line):
    def progress(said):
        if said.startswith(line):
            raise Gone

    return progress


def capped(mw):
    def cap(model, data):
        model.add_constraints(model.variables["p"].sel(unit="gen:0") <= mw, name="cap")

    return cap


def test_an_operator_that_comes_back_with_other_data_is_refused(tmp_path):
    market, same = Apart(tmp_path, pair()), {"constraints": capped(170)}
    first = same | {"progress": stop_at("day-ahead market, round 3")}
    coordinator, operators = market.start({"A": first})
    assert isinstance(operators["A"].exception(), Gone)
    changed = pair()["A"]
    changed.load["p_mw"] += 1
    for keywords, message in (
        ({"net": changed}, "has joined this market with other data"),
        ({"risk": 0.01}, "has joined this market with other data"),
        ({"profiles": table({"load": [1]})}, "has joined this market with other data"),
        ({"constraints": capped(120)}, "no longer replies to request"),
        ({"net": changed, "journal": tmp_path / "new"}, "409.*with another journal"),
    ):
        with pytest.raises(coupling.InputError, match=message):
            market.join("A", **same | keywords).result()
    with pytest.raises(coupling.InputError, match="in use by another process"):
        market.join("B").result()
    assert market.join("A", **same).result().p_mw.item() == pytest.approx(170, abs=1e-3)
    assert coordinator.result().converged and operators["B"].result().converged


def test_a_coordinator_resumes_only_with_the_same_settings(tmp_path):
    market = Apart(tmp_path, pair())
    coordinator, operators = market.start(progress=stop_at("intraday market"))
    assert isinstance(coordinator.exception(), Gone)
    with pytest.raises(coupling.InputError, match="unfinished market with other settings: reserve"):
        market.coordinate(reserve="deliverable").result()
    (market.folder / "coordinator.journal").unlink()
    coordinator = market.coordinate(reserve="deliverable")
    for area, operator in operators.items():
        assert "started another market" in str(operator.exception())
        operators[area] = market.join(area, cv=0.01)
    assert all(p.result().reserve == "deliverable" for p in (coordinator, *operators.values()))


def test_the_deadline_waits_for_an_operator_that_works_through_its_journal(tmp_path):
    market, own = Apart(tmp_path, pair()), {"B": {"progress": stop_at("intraday market")}}
    coordinator, operators = market.start(own, deadline_s=5, wait_s=60)
    assert isinstance(operators["B"].exception(), Gone)
    began = time.monotonic()
    back = market.join("B", progress=lambda line: time.sleep(1.5 * ("from the journal" in line)))
    assert all("payment" in party.result() for party in (back, coordinator, operators["A"]))
    assert time.monotonic() - began > 6


def without_b(folder, line, nets, **common):
    """B stops at this line. Gives the futures of the coordinator and of A."""
    market = Apart(folder, nets)
    own = {"B": {"progress": stop_at(line)}}
    coordinator, operators = market.start(own, deadline_s=5, wait_s=60, **common)
    assert isinstance(operators["B"].exception(), Gone)
    return coordinator, operators["A"]


def test_silence_before_any_schedule(tmp_path):
    for party in without_b(tmp_path, "day-ahead market, round 1", pair()):
        assert isinstance(party.exception(), coupling.WorkerError)
        assert "Area B did not reply (day-ahead market, round 1)" in str(party.exception())
        assert "No schedule had been agreed" in str(party.exception())


def test_silence_in_the_intraday_market_gives_the_best_agreed_schedule(tmp_path):
    nets = coupling.split(two_bus(200, 0, 80))
    best = coupling.couple(nets, reserve="aggregate")
    ties, area = (
        p.result()
        for p in without_b(tmp_path, "intraday market, round 3", nets, reserve="aggregate")
    )
    for ds in (ties, area):
        assert ds.feasible and not ds.converged and ds.rounds == 2 and "payment" not in ds
        assert "Area B did not reply" in ds.warnings.item() and "best agreed" in report_page(ds)
    assert ties.lower_bound <= best.cost <= ties.cost + 1e-6 and ties.mismatch_mw < 1e-6
    assert area.tie_flow_mw.item() == ties.tie_flow_mw.item()
    assert area.p_mw.sum() == pytest.approx(area.demand_mw.sum() + area.tie_flow_mw.item())


def test_silence_with_no_intraday_schedule_leaves_the_day_ahead_one(tmp_path):
    parties = without_b(
        tmp_path, "intraday market, round 2", nets(), mechanism="admm", start="flat"
    )
    ties, area = (party.result() for party in parties)
    for ds in (ties, area):
        assert not ds.feasible and not ds.converged and "only the day-ahead" in report_page(ds)
        assert (ds.tie_flow_mw == ds.day_ahead_tie_flow_mw).all()
    assert (area.p_mw == area.day_ahead_p_mw).all()


def test_silence_in_the_settlement_leaves_the_schedule(tmp_path):
    ties, area = (party.result() for party in without_b(tmp_path, "settlement", pair()))
    assert float(ties.cost) == pytest.approx(float(coupling.couple(pair()).cost))
    assert area.converged and "payment" not in area and "not settled" in area.warnings.item()


def test_an_operator_gives_up_on_a_coordinator_that_never_answers(tmp_path):
    market, began = Apart(tmp_path, pair()), time.monotonic()
    with pytest.raises(coupling.WorkerError, match=r"has not answered for 0\.2 s"):
        market.join("A", wait_s=0.2).result()
    assert time.monotonic() - began >= 0.2


def test_a_result_that_was_not_fetched_is_offered_once_more(tmp_path):
    market = Apart(tmp_path, pair())
    coordinator, operators = market.start({"B": {"progress": stop_at("handing out")}}, deadline_s=5)
    first = operators["A"].result()
    lines = []  # A is back before the coordinator has stopped, and must not get that result again
    early = market.join("A", cv=0.0, progress=lines.append)
    assert coordinator.result().market_id == first.market_id
    assert "joining: waiting for the next market" in lines
    again, late = market.coordinate(deadline_s=5), market.join("B")
    assert again.result().market_id == late.result().market_id == first.market_id
    ties, other = market.coordinate(), market.join("B", cv=0.0)
    assert {p.result().market_id for p in (ties, other, early)} == {ties.result().market_id}
    assert float(ties.result().cost) == pytest.approx(180 * 10 + 120 * 50)


def test_an_operator_that_could_not_save_finishes_from_its_journal(tmp_path, monkeypatch):
    market, output = Apart(tmp_path, pair()), {"output": tmp_path / "A.nc"}
    with monkeypatch.context() as patch:
        patch.setattr("coupling.remote.joining.save_result", lambda *_: stop_at("")(""))
        coordinator, operators = market.start({"A": output})
        assert isinstance(operators["A"].exception(), Gone)
    first, _ = coordinator.result(), operators["B"].result()
    coordinator, other = market.coordinate(), market.join("B")
    with pytest.raises(coupling.InputError, match="delete that file"):
        market.join("A", cv=0.0).result()
    with pytest.warns(coupling.CouplingWarning, match="end of an earlier market"):
        assert market.join("A", **output).result().market_id == first.market_id
    parties = market.join("A"), other, coordinator
    assert first.market_id not in {party.result().market_id for party in parties}


def test_a_market_with_no_result_leaves_the_last_ones_files(tmp_path):
    market, files = Apart(tmp_path, pair()), {"output": tmp_path / "A.nc"}
    market.run({"A": files | {"message_log": tmp_path / "A.jsonl"}})
    before = {path: path.read_bytes() for path in tmp_path.glob("A.*")}
    coordinator, other = market.coordinate(mechanism="offers"), market.join("B", cv=4.0)
    refused = market.join("A", disclose="boundaries", message_log=tmp_path / "A.jsonl", **files)
    assert "Nothing has been disclosed" in str(refused.exception())
    for party in (market.join("A", **files), other, coordinator):
        assert isinstance(party.exception(), coupling.InfeasibleError)
    assert len(before) == 3 and before == {path: path.read_bytes() for path in before}
    assert len(list(tmp_path.glob("A.disclosed.*.txt"))) == 1


def test_an_area_whose_cost_has_no_floor_is_named(tmp_path):
    def free_money(model, data):
        model.objective += -1.0 * model.add_variables(name="gift")

    coordinator, operators = Apart(tmp_path, pair()).start({"B": {"constraints": free_money}})
    assert "This area's cost falls without limit" in str(operators["B"].exception())
    for party in (coordinator, operators["A"]):
        assert "area B found that its cost falls without limit" in str(party.exception())
