"""Properties of seeded days on which features meet.

A day has stores, ramps, periods of mixed lengths, and perhaps an update that trips a unit, outages,
a user's constraint and lost load. `python -m faults.test_crossed_features 100`, in `tests/`, checks
that many of each property.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import count_outcomes
from grids import hard_day

import coupling

pytestmark = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")
CENTRAL = {"mechanism": "central"}


def crossed_day(seed):
    """A net, its profiles, an update, and the settings."""
    (net, day, settings), random = hard_day(seed), np.random.default_rng([3, seed])
    costs = net.poly_cost["cp1_eur_per_mw"]
    usual = costs.abs().median()
    net.poly_cost["cp1_eur_per_mw"] = costs.clip(None, 100 * usual)
    settings["reserve"] = str(random.choice(["aggregate", "deliverable"]))
    settings["value_of_lost_load"] = 200 * usual if random.random() < 0.8 else None
    if random.random() < 0.25:
        settings |= {"contingencies": "all", "emergency_rating": 2.0}
    if random.random() < 0.5:
        area = net.bus.area[net.gen.bus[0]]
        most = 0.5 * net.gen.max_p_mw[net.bus.area[net.gen.bus].values == area].clip(0, 100).sum()
        settings["constraints"] = {area: partial(cap, most)}
    update = day.assign(load=day["load"] * random.uniform(0.9, 1.1, len(day)))
    if random.random() < 0.6:
        is_on = np.arange(len(day)) != random.integers(len(day))
        update[f"gen:{random.integers(len(net.gen))} on"] = 1.0 * is_on
    return net, day, update, settings


def cap(mw, model, data):
    model.add_constraints(model.variables["p"].sel(unit=data.unit).sum("unit") <= mw, name="cap")


def assert_close(found, expected, rtol=1e-6, size=None):
    size = np.nanmax(np.abs(np.append(expected, 1e-3))) if size is None else size
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * size)


def repeating_the_forecast_changes_nothing(seed):
    net, day, _, settings = crossed_day(seed)
    few = day.iloc[np.unique(np.random.default_rng(seed).choice(len(day), 2))][["load"]]
    compare = partial(coupling.compare, net, ["central"], profiles=day, **settings)
    whole, sparse = compare(actual=day), compare(update=few, actual=few)
    for name in ("cost", "realised_cost", "area_demand_mw"):
        assert_close(sparse[name], whole[name])


def periods_that_nothing_links_are_separate_markets(seed):
    net, day, update, settings = crossed_day(seed)
    net.storage["in_service"], net.gen["ramp_mw_per_min"] = False, np.nan
    # Strictly convex costs make the dispatch unique.
    net.poly_cost["cp2_eur_per_mw2"] = net.poly_cost["cp1_eur_per_mw"].abs().median() / 300
    linked = coupling.clear_centrally(net, profiles=day, update=update, **settings)
    separate = coupling.run_series(net, day, update=update, **settings, **CENTRAL)
    for name in ("cost", "day_ahead_cost"):
        assert_close(linked[name], separate[name])
    weighted = [(ds.price * ds.demand_mw).sum("bus") for ds in (linked, separate)]
    assert_close(*weighted, 1e-3)
    if "constraints" in settings:
        assert_close(linked.cap_dual, separate.cap_dual, 1e-3, float(abs(linked.price).max()))


def the_gains_add_up(seed):
    net, day, update, settings = crossed_day(seed)
    ds = coupling.run_series(net, day, update=update, horizon=3, step=1, **settings, **CENTRAL)
    ds = ds.isel(time=((ds.status == "ok") & ds.feasible_without_trade.all("area")).values)
    if not ds.sizes["time"]:
        raise coupling.InfeasibleError("No period can do without trade.")
    size = float(abs(ds.cost).max() + abs(ds.payment).max())
    assert_close(ds.gain.sum("area"), ds.cost_without_trade.sum("area") - ds.cost, size=size)


def a_resumed_run_equals_an_unbroken_one(seed):
    net, day, update, settings = crossed_day(seed)
    day, update = (
        rows.drop(columns="duration_h").set_axis(
            pd.date_range("2026", periods=len(day), freq="12h")
        )
        for rows in (day, update)
    )
    net.gen["ramp_mw_per_min"] /= 12
    run = partial(coupling.run_series, net, day, horizon=2, step=1, **settings, **CENTRAL)
    with tempfile.TemporaryDirectory() as folder:
        whole = run(update=update, checkpoint=folder)
        Path(folder, f"batch-{seed % 2:06d}.nc").unlink()
        xr.testing.assert_equal(run(update=update, checkpoint=folder), whole)
        update.iloc[seed % len(update), 0] *= 1.0001
        with pytest.raises(coupling.InputError, match="differs in update"):
            run(update=update, checkpoint=folder)


def the_audit_passes_what_converged(seed):
    net, day, update, settings = crossed_day(seed)
    ds = coupling.couple(net, profiles=day, update=update, **settings)
    audit = coupling.audit(net, ds, constraints=settings.get("constraints"))
    assert ds.converged and audit.passed, audit.check_value.to_series().to_dict()


PROPERTIES = [
    repeating_the_forecast_changes_nothing,
    periods_that_nothing_links_are_separate_markets,
    the_gains_add_up,
    a_resumed_run_equals_an_unbroken_one,
    the_audit_passes_what_converged,
]


def holds(prop, seed):
    """False if the day has no schedule to check."""
    try:
        prop(seed)
    except coupling.InfeasibleError:
        return False
    return True


@pytest.mark.parametrize("prop", PROPERTIES)
@pytest.mark.slow
def test_on_one_day(prop):
    prop(1)


@pytest.mark.slow
@pytest.mark.parametrize("prop", PROPERTIES)
def test_on_more_days(prop):
    assert sum(holds(prop, seed) for seed in range(2, 6)) >= 3


def check(seed):
    warnings.simplefilter("ignore", coupling.CouplingWarning)
    said = []
    for prop in PROPERTIES:
        try:
            said.append(f"{prop.__name__}: {'holds' if holds(prop, seed) else 'infeasible'}")
        except (AssertionError, coupling.CouplingError) as error:
            print(seed, prop.__name__, " ".join(str(error).split())[:400])
            said.append(f"{prop.__name__}: fails")
    return said


if __name__ == "__main__":
    count_outcomes(check)
