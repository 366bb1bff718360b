"""By default reserve is held as options, wherever those can run. The values are by hand."""

import inspect
from functools import partial

import pandapower as pp
import pytest
from apart import Apart
from grids import two_bus
from operators.test_black_box import Exponential
from pytest import approx
from small_nets import buses, gen, hours, line, pair, store

import coupling
from coupling.cli import main

NEED_MW = 1.6448536 * 0.06 * 100  # the default reserve for a load of 100 MW
BLACK_BOX = {"markets": {"B": Exponential}}
PAPER = {"mechanism": coupling.Paper(tolerance_mw=5, price_tolerance=1)}
RUNS = {
    "couple": coupling.couple,
    "separate nets": lambda net, **settings: coupling.couple(coupling.split(net), **settings),
    "run_series": partial(coupling.run_series, profiles=hours(200)),
    "sweep": partial(coupling.sweep, risk=[0.05]),
}
each_run = pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)


def test_the_schedule_meets_the_forecast_and_no_more():
    ds = coupling.couple(pair(10, 50))
    assert (float(ds.p_mw.sum()), float(ds.cost)) == approx((100, 1000), abs=0.01)


def test_the_reserve_reaches_the_load():
    """The line to the load is full, so the room must be in the dear unit beside it."""
    net = buses("A", "A", "B")
    line(net, 0, 1, 100), line(net, 1, 2, 100), pp.create_load(net, 1, 100)
    gen(net, 0, 10), gen(net, 1, 50), gen(net, 2, 60)
    tested = coupling.stress_test(net, coupling.couple(net), samples=1000)
    assert float(tested.shortfall_probability.sel(area="A").max()) < 0.07


def test_the_commitment_holds_the_reserve():
    net = pair()
    gen(net, 0, 10, most=100), gen(net, 1, 50, least=20, committable=True)
    ds = coupling.couple(net, profiles=hours(100, 100))
    assert float(ds.total_cost) == approx(2 * (800 + 1000), rel=1e-4)


def test_a_stores_room_is_backed_by_energy_hour_after_hour():
    """The errors of 9 MW are within the reserve."""
    net = pair()
    gen(net, 0, 10, most=100), gen(net, 1, 50, least=20, committable=True), store(net, 1, 10, 100)
    ds = coupling.couple(net, profiles=hours(*[100] * 4), actual=hours(*[109] * 4))
    assert float(ds.realised_unserved_mw.sum()) == approx(0, abs=0.01)


def test_calls_withstand_the_outages():
    """After an outage 100 MW can cross, so B holds its own upward room."""
    net = pair(10, lines=(100, 100))
    gen(net, 1, 50, reserve_cost=5)
    ds = coupling.couple(net, contingencies="all")
    assert float(ds.cost) == approx(1000 + 5 * NEED_MW, rel=1e-4)


def test_a_call_burns_no_power_on_a_link():
    """The only unit that runs is at its minimum, so nothing can answer the downward call."""
    net = buses("A", "B")
    for start, end in ((0, 1), (1, 0)):
        pp.create_dcline(net, start, end, 1, 10, 0, 1, 1, max_p_mw=200)
    pp.create_load(net, 0, 100), gen(net, 0, 10, least=100), gen(net, 1, 50)
    with pytest.raises(coupling.InfeasibleError):
        coupling.couple(net)


@each_run
@pytest.mark.parametrize(
    ("settings", "reserve"),
    [({}, "options"), (BLACK_BOX, "deliverable"), (PAPER, "aggregate")],
    ids=["offers", "black box", "paper"],
)
def test_a_result_records_the_reserve_that_could_run(run, settings, reserve):
    ds = run(two_bus(400, reserve_a=10), **settings)
    assert ds.attrs["reserve"] == reserve and ("reserve_up_mw" in ds) == (reserve == "options")


@each_run
@pytest.mark.parametrize(
    ("settings", "message"), [(BLACK_BOX, "can't be held to a call"), (PAPER, "price for a call")]
)
def test_options_that_were_asked_for_never_give_way(run, settings, message):
    with pytest.raises(coupling.InputError, match=message):
        run(two_bus(400), reserve="options", **settings)


def test_each_point_of_a_sweep_has_its_own_default():
    net = two_bus(400, reserve_a=10)
    ds = coupling.sweep(net, mechanism=["central", PAPER["mechanism"]])
    assert list(ds.reserve.values) == ["options", "aggregate"]
    assert ds.p_mw.sum("unit").values == approx([500, 510], abs=5)
    assert coupling.audit(net, ds.sel(mechanism="central")).passed


@pytest.mark.parametrize(
    ("settings", "reserve", "mw"), [({}, "options", 0), (PAPER, "aggregate", 50)]
)
def test_a_comparison_judges_all_designs_by_one_reserve(settings, reserve, mw):
    ds = coupling.compare(two_bus(400, reserve_a=50), ["no_trade", "ntc", "coupled"], **settings)
    assert ds.attrs["reserve"] == reserve
    assert ds.p_mw.sum("unit").values == approx(500 + mw, abs=5)


def test_the_linopy_model_has_the_deliverable_reserve():
    """The line is full, so the dear unit produces the reserve."""
    net = buses("A", "A")
    line(net, 0, 1, 100), pp.create_load(net, 1, 100), gen(net, 0, 10), gen(net, 1, 50)
    model = coupling.build_model(net)
    model.solve("highs", output_flag=False)
    assert model.objective.value == approx(1000 + 50 * NEED_MW)


def test_the_signatures_and_the_help_show_it(capsys):
    for function in (coupling.couple, coupling.clear_centrally, coupling.coordinate):
        assert "= 'options'" in str(inspect.signature(function).parameters["reserve"])
    for command in ("run", "series", "compare", "coordinate"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert "(default: options)" in " ".join(capsys.readouterr().out.split())


@pytest.fixture
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pp.to_json(two_bus(400, reserve_a=10), "net.json")
    hours(200).to_csv("rows.csv")


@pytest.mark.usefixtures("_files")
@pytest.mark.parametrize(
    ("words", "reserve", "fee"),
    [
        ("run --samples 0", "options", 0),
        ("run --samples 0 --fee 2", "options", 2),
        ("run --samples 0 --mechanism paper", "aggregate", None),
        ("series --profiles rows.csv", "options", 0),
        ("compare --design central", "options", 0),
    ],
)
def test_the_commands(words, reserve, fee):
    assert main([*words.split(), "net.json", "-o", "out.nc"]) == 0
    attrs = coupling.load_result("out.nc").attrs
    assert (attrs["reserve"], attrs.get("reserve_fee")) == (reserve, fee)


@pytest.mark.usefixtures("_files")
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--reserve aggregate", "--fee has no use with --reserve aggregate"),
        ("--mechanism paper", "no price for a call"),
    ],
)
def test_a_fee_needs_options(capsys, flags, message):
    assert main(["run", "net.json", "--fee", "2", *flags.split()]) == 2
    assert message in " ".join(capsys.readouterr().err.split())


@pytest.mark.slow
@pytest.mark.parametrize("mechanism", [None, "admm"])
@pytest.mark.parametrize(
    ("of_b", "reserve"), [({}, "options"), ({"market": Exponential}, "deliverable")]
)
def test_a_coordinator_learns_of_a_black_box_from_the_greeting(tmp_path, mechanism, of_b, reserve):
    market = Apart(tmp_path, coupling.split(two_bus(400, reserve_a=10)))
    ties, areas = market.run({"B": of_b}, mechanism=mechanism)
    assert {ds.attrs["reserve"] for ds in (ties, *areas.values())} == {reserve}
    assert ties.converged and ties.mechanism == (mechanism or "offers")


@pytest.mark.slow
def test_a_black_box_cannot_join_a_coordinator_that_asked_for_options(tmp_path):
    market = Apart(tmp_path, coupling.split(two_bus(400)))
    coordinator = market.coordinate(reserve="options")
    with pytest.raises(coupling.InputError, match="black box can't be held to the calls"):
        market.join("B", market=Exponential).result()
    assert all(
        party.result().converged for party in (market.join("A"), market.join("B"), coordinator)
    )
