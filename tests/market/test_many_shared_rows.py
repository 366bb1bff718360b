"""Where calls share many rows, `offers` clears by an interior-point method between the areas."""

import json

import pytest
from days import add_store, table
from pytest import approx
from rooms import congested, needing, pool

import coupling
from coupling import Options
from coupling.coordinator import newton

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")


@pytest.fixture
def one_row_is_many(monkeypatch):
    monkeypatch.setattr(newton, "_MANY_ROWS", 0)


def requests_in(log):
    entries = map(json.loads, log.read_text().splitlines())
    return {entry["received"]["kind"] for entry in entries if "received" in entry}


@pytest.mark.usefixtures("one_row_is_many")
def test_it_proves_the_optimum_without_offers(tmp_path):
    ds = coupling.couple(net := pool(), reserve=Options(fee=2), message_log=tmp_path / "log.jsonl")
    assert {"Linearise", "Probe"} & requests_in(tmp_path / "log.jsonl") == {"Linearise"}
    assert ds.converged and ds.gap <= 1e-6 and float(ds.cost) == approx(2200, rel=2e-6)
    assert coupling.audit(net, ds).passed


@pytest.mark.usefixtures("one_row_is_many")
def test_it_keeps_linked_periods_and_prices_the_calls():
    add_store(net := congested(), 1, 20, 40, 50)
    settings = {"profiles": table({"load": [1, 0.9, 0.95]}), "reserve": Options(fee=1)}
    ds, central = coupling.couple(net, **settings), coupling.clear_centrally(net, **settings)
    assert float(ds.total_cost) == approx(float(central.total_cost), rel=2e-6)
    assert coupling.audit(net, ds).passed


@pytest.mark.usefixtures("one_row_is_many")
@pytest.mark.parametrize("day_ahead", ["joint", "coupled"])
def test_a_call_that_cannot_be_met_is_still_named(day_ahead):
    net = needing(pool(a={"ramp_mw_per_min": 1.0}, b={"ramp_mw_per_min": 2.0}), 30, 40)
    with pytest.raises(coupling.InfeasibleError, match=r"all areas (up|down).*5\.0"):
        coupling.couple(net, day_ahead=day_ahead)


@pytest.mark.usefixtures("one_row_is_many")
def test_offers_take_over_where_it_stalls(monkeypatch, tmp_path):
    monkeypatch.setattr(newton, "_STEP_SHARE", 1e-3)
    ds = coupling.couple(pool(), reserve=Options(fee=2), message_log=tmp_path / "log.jsonl")
    assert {"Linearise", "Probe"} <= requests_in(tmp_path / "log.jsonl")
    assert ds.converged and float(ds.cost) == approx(2200, rel=2e-6)


@pytest.mark.slow
def test_a_congested_grid_that_sheds_load():
    """The audit holds its cost against the central one."""
    net = coupling.load_network("case1354pegase")
    ds = coupling.couple(net, areas=3, value_of_lost_load=1000, cv=0.01)
    assert ds.converged and ds.unserved_mw.sum() > 1 and coupling.audit(net, ds).passed
