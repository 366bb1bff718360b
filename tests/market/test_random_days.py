"""Seeded linked markets against an exact solver that shares no code with ours.

`python -m market.test_random_days 300`, in `tests/`, checks that many, and counts the outcomes.
"""

import warnings

import numpy as np
import pytest
from checks import count_outcomes
from grids import hard_day
from reference import least_day_cost

import coupling


def check(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coupling.CouplingWarning)
        return _check(*hard_day(seed), rounds=1 + seed % 3)


def _check(net, day, settings, rounds):
    lost_load = {"value_of_lost_load": settings.get("value_of_lost_load")}
    if (day_ahead := least_day_cost(net, day, **lost_load)) is None:
        with pytest.raises(coupling.InfeasibleError, match="day-ahead"):
            coupling.couple(net, profiles=day, **settings)
        return ["infeasible day-ahead"]
    plain = coupling.clear_centrally(net, profiles=day, cv=0, reserve="aggregate", **lost_load)
    excess = float(plain.day_ahead_total_cost) - day_ahead
    if excess > 1e-7 * abs(day_ahead) and plain.price.min() < 0:
        return ["only a bound, as the other solver's stores may burn energy"]
    assert float(plain.day_ahead_total_cost) == pytest.approx(day_ahead, rel=1e-7)
    if (optimum := least_day_cost(net, day, **settings, schedule=plain)) is None:
        with pytest.raises(coupling.InfeasibleError, match="reserve"):
            coupling.couple(net, profiles=day, **settings)
        return ["infeasible intraday"]
    central = coupling.clear_centrally(net, profiles=day, **settings)
    assert float(central.total_cost) == pytest.approx(optimum, rel=1e-7)
    turnover = float(abs(central.p_mw * central.price.sel(bus=central.unit_bus)).sum())
    noise, hours = 1e-8 * abs(optimum) + 1e-9 * turnover, day["duration_h"].sum()
    traits = {
        "with a full store": np.isclose(central.energy_mwh, central.max_energy_mwh).any(),
        "with an empty store": (central.energy_mwh < 1e-6).any(),
        "with a negative price": (central.price < 0).any(),
        "with a binding ramp": (central.period_ramp_up_dual > 1e-6).any(),
    }
    said = [name for name, holds in traits.items() if holds]

    early = coupling.couple(net, profiles=day, **settings, max_rounds=rounds)
    assert early.lower_bound * hours <= optimum + noise
    assert not early.feasible or early.total_cost >= optimum - 100 * noise
    ds = coupling.couple(net, profiles=day, **settings, max_rounds=60)
    assert (ds.round_lower_bound * hours <= optimum + noise).all()
    if not ds.converged:
        return [*said, "not converged"]
    assert float(ds.total_cost) == pytest.approx(optimum, rel=1e-6)
    gain = coupling.settle(net, ds).total_gain
    assert not gain.min() < -200 * noise - 1e-7 * abs(ds.price).max()
    failed = ds.attrs["reserve"] != "as_printed" and not coupling.audit(net, ds).passed
    return [*said, "certified", *["certified, but failed the audit"] * failed]


@pytest.mark.slow
def test_hard_days():
    said = [check(seed) for seed in range(6)]
    assert {own[-1] for own in said} <= {"certified", "infeasible day-ahead", "infeasible intraday"}
    assert len({trait for own in said for trait in own if trait.startswith("with")}) == 4


if __name__ == "__main__":
    count_outcomes(check)
