"""Seeded markets with zero, negative and equal prices: both mechanisms against the central solve.

Each result is settled, audited and written back into pandapower.
`python -m market.test_random_prices 300`, in `tests/`, checks that many, and counts the outcomes.
"""

import copy
import warnings

import numpy as np
import pandapower as pp
import pytest
from checks import count_outcomes
from grids import tied_net
from pytest import approx
from small_nets import gen, pair

import coupling

SEEDS = (*range(8), 48, 89, 91, 120, 156, 191, 203, 388)


def check(seed):
    net, settings, traits = tied_net(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coupling.CouplingWarning)
        return [*traits, *_check(net, settings)]


def _check(net, settings):
    try:
        central = coupling.clear_centrally(net, **settings)
    except coupling.InfeasibleError:
        for mechanism in ("offers", "admm"):
            with pytest.raises(coupling.InfeasibleError):
                coupling.couple(net, mechanism=mechanism, **settings)
        return ["infeasible intraday"]
    money = float(abs(central.area_cost).sum() + central.demand_mw.sum())
    _check_written(net, central)
    for mechanism in ("offers", "admm"):
        ds = coupling.couple(net, mechanism=mechanism, **settings)
        assert ds.converged, mechanism
        assert _objective(ds) == approx(_objective(central), abs=1e-5 * money), mechanism
        audit, settled = coupling.audit(net, ds), coupling.settle(net, ds)
        assert audit.passed, (mechanism, audit.check_value[~audit.check_passed].to_series())
        assert float(settled.payment.sum()) == approx(0, abs=1e-6 * money), mechanism
        assert not (settled.get("total_gain", settled.gain) < -1e-4 * money).any(), mechanism
        _check_written(net, ds)
    found = {
        "zero prices": abs(central.price).max() < 1e-6,
        "a negative price": central.price.min() < -1,
        "shed load": central.unserved_mw.max() > 1,
        "a need for trade": not settled.feasible_without_trade.all(),
    }
    return [*(name for name, is_so in found.items() if is_so), "certified"]


def _objective(ds):
    return float(ds.cost.sum() + np.sum(ds.get("unmet_call_penalty", 0.0)))


def _check_written(net, ds):
    """A power flow on the set points balances, serves the load, and keeps the exports."""
    if "time" in ds.dims:
        ds = ds.isel(time=int(ds.demand_mw.sum("bus").argmax("time")))
    coupling.write_set_points(written := copy.deepcopy(net), ds)
    pp.rundcpp(written, numba=False)
    assert written.res_gen.p_mw.values == approx(written.gen.p_mw.values, abs=0.01)
    assert written.res_line.loading_percent.max() < 100.01
    served_mw, demand_mw = written.res_load.p_mw.values, ds.demand_mw.values
    if ds.attrs["reserve"] == "options" or not ds.required_reserve_mw.any():
        lines = ds.flow_mw.sel(branch=[f"line:{index}" for index in net.line.index])
        assert written.res_line.p_from_mw.values == approx(lines.values, abs=0.01)
        assert served_mw == approx(demand_mw - ds.unserved_mw.values, abs=0.01)
    else:
        assert served_mw.sum() > demand_mw.sum() - float(ds.unserved_mw.sum()) - 0.01
        assert (served_mw < demand_mw + 0.01).all()


@pytest.mark.parametrize("mechanism", ["offers", "admm"])
@pytest.mark.parametrize("reserve", ["aggregate", "options"])
def test_free_wind_covers_the_load(reserve, mechanism):
    net = pair()
    gen(net, 0, 10, most=200), gen(net, 1, 0, most=200, type="wind")
    ds = coupling.couple(net, reserve=reserve, mechanism=mechanism)
    assert ds.converged and float(ds.cost) == approx(0, abs=0.01)


@pytest.mark.slow
def test_tied_markets():
    said = {word for seed in SEEDS for word in check(seed)}
    assert {"zero prices", "a negative price", "shed load", "a need for trade"} <= said
    assert {"store", "commitment", "link"} <= said


if __name__ == "__main__":
    count_outcomes(check)
