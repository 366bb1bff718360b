"""Seeded grids with awkward numbers, against an exact solver that shares no code with ours.

`python -m market.test_properties 1000`, in `tests/`, checks that many, and counts the outcomes.
"""

import warnings

import numpy as np
import pytest
from checks import count_outcomes
from grids import hard_net
from reference import least_cost

import coupling

SEEDS = (*range(18), 47, 118, 265, 580, 705)  # the last have costs of zero, or hairs of power


def check(seed):
    """Raises on any wrong answer. Otherwise says how the grid came out."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coupling.CouplingWarning)
        return _check(*hard_net(seed)[:2], rounds=1 + seed % 3, flat=seed % 4 == 0)


def _check(net, settings, rounds, flat):
    lost_load = settings.get("value_of_lost_load")
    if (opf := least_cost(net, value_of_lost_load=lost_load)) is None:
        with pytest.raises(coupling.InfeasibleError, match="day-ahead"):
            coupling.couple(net, **settings)
        return ["infeasible day-ahead"]
    plain = coupling.clear_centrally(net, cv=0, reserve="aggregate", value_of_lost_load=lost_load)
    assert [plain.day_ahead_cost, plain.cost] == pytest.approx([opf, opf], rel=1e-7)

    start = {"start": "flat" if flat else "day_ahead"}
    optimum = least_cost(net, **settings, day_ahead_p=plain.day_ahead_p_mw.to_series())
    if optimum is None:
        for clear in (coupling.clear_centrally, lambda *a, **k: coupling.couple(*a, **k, **start)):
            with pytest.raises(coupling.InfeasibleError, match="reserve"):
                clear(net, **settings)
        return ["infeasible intraday"]
    central = coupling.clear_centrally(net, **settings)
    turnover = float(abs(central.p_mw * central.price.sel(bus=central.unit_bus)).sum())
    noise = 1e-8 * abs(optimum) + 1e-10 * turnover  # GLPK reads each number to 1e-10
    assert float(central.cost) == pytest.approx(optimum, rel=1e-7)
    assert central.lower_bound <= optimum + noise
    assert central.gap <= 1e-7

    early = coupling.couple(net, **settings, **start, max_rounds=rounds)
    assert early.lower_bound <= optimum + noise
    assert not early.feasible or early.cost >= optimum - 100 * noise
    said = ["early stop with a bound" if np.isfinite(early.lower_bound) else "early stop with none"]

    ds = coupling.couple(net, **settings, **start)
    assert (ds.round_lower_bound <= optimum + noise).all()
    if not ds.converged:
        return [*said, "not converged"]
    assert abs(ds.gap) <= 1e-6
    assert float(ds.cost) == pytest.approx(optimum, rel=1e-6)
    failed = ds.attrs["reserve"] != "as_printed" and not coupling.audit(net, ds).passed
    assert not coupling.settle(net, ds).gain.min() < -200 * noise - 1e-7 * abs(ds.price).max()
    return [*said, "certified", *["certified, but failed the audit"] * failed]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_hard_grid(seed):
    assert not {"not converged", "certified, but failed the audit"} & set(check(seed))


def test_those_grids_have_every_trait():
    assert len({trait for seed in SEEDS for trait in hard_net(seed)[2]}) == 10


if __name__ == "__main__":
    count_outcomes(check)
