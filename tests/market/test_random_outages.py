"""Seeded secure markets against an exact solver that has a copy of the grid for each outage.

`python -m market.test_random_outages 300`, in `tests/`, checks that many, and counts the outcomes.
"""

import warnings

import pytest
from checks import count_outcomes
from grids import hard_net
from reference import least_cost

import coupling


def check(seed):
    net, settings, _ = hard_net(seed)
    is_coupler = net.line.x_ohm_per_km == 0  # a loop of them would leave the flows open
    net.line.loc[is_coupler & (is_coupler.cumsum() > 1), "x_ohm_per_km"] = 5.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coupling.CouplingWarning)
        return _check(net, settings | {"emergency_rating": (1.0, 1.2, 0.9)[seed % 3]}, 1 + seed % 4)


def _check(net, settings, rounds):
    def couple(**more):
        return coupling.couple(net, contingencies="all", **settings, **more)

    if (day_ahead := least_cost(net, **settings | {"cv": 0.0, "reserve": "deliverable"})) is None:
        with pytest.raises(coupling.InfeasibleError, match="day-ahead"):
            couple()
        return ["infeasible day-ahead"]
    plain = coupling.clear_centrally(net, contingencies="all", **settings | {"cv": 0.0})
    assert float(plain.day_ahead_cost) == pytest.approx(day_ahead, rel=1e-7)
    if (best := least_cost(net, **settings, day_ahead_p=plain.day_ahead_p_mw.to_series())) is None:
        with pytest.raises(coupling.InfeasibleError):
            couple()
        return ["infeasible intraday"]
    central = coupling.clear_centrally(net, contingencies="all", **settings)
    assert central.secure
    assert float(central.cost) == pytest.approx(best, rel=1e-7)
    turnover = float(abs(central.p_mw * central.price.sel(bus=central.unit_bus)).sum())
    noise, said = (
        1e-8 * abs(best) + 1e-9 * turnover,
        ["with a binding outage"] * bool(len(central.pair)),
    )

    early = couple(max_rounds=rounds)
    assert early.lower_bound <= best + noise
    assert not early.feasible or early.cost >= best - 100 * noise
    ds = couple(max_rounds=80)
    assert (ds.round_lower_bound <= best + noise).all()
    if not ds.converged:
        return [*said, "not converged"]
    assert ds.secure
    assert float(ds.cost) == pytest.approx(best, rel=1e-6)
    assert not coupling.settle(net, ds).gain.min() < -200 * noise - 1e-7 * abs(ds.price).max()
    failed = ds.attrs["reserve"] != "as_printed" and not coupling.audit(net, ds).passed
    return [*said, "certified", *["certified, but failed the audit"] * failed]


@pytest.mark.slow
def test_hard_grids():
    said = [check(seed) for seed in range(10)]
    assert {own[-1] for own in said} <= {"certified", "infeasible day-ahead", "infeasible intraday"}
    assert sum("with a binding outage" in own for own in said) >= 2


if __name__ == "__main__":
    count_outcomes(check)
