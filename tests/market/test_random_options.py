"""Options on seeded random grids, against a separate solver that has all calls at once.

`python -m market.test_random_options 200`, in `tests/`, checks that many.
"""

import warnings

import pytest
from all_calls import least_cost, random_case
from checks import count_outcomes
from grids import hard_day
from pytest import approx

import coupling


def check(seed):
    net, settings, terms = random_case(seed)
    expected, settings = (
        least_cost(net, settings, terms),
        settings | {"reserve": coupling.Options(**terms)},
    )
    mechanism = ("offers", "admm")[seed % 2]
    runs = [
        lambda: coupling.clear_centrally(net, **settings),
        lambda: coupling.couple(net, **settings),
        lambda: coupling.couple(net, **settings, mechanism=mechanism, day_ahead="coupled"),
    ]
    for run in runs:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", coupling.CouplingWarning)
            if expected is None:
                with pytest.raises(coupling.InfeasibleError):
                    run()
                continue
            ds = run()
            settled = coupling.settle(net, ds)
        assert ds.converged
        assert float(ds.cost + ds.unmet_call_penalty.sum()) == approx(expected, rel=1e-5)
        audit = coupling.audit(net, ds, tolerance=1e-3)
        assert audit.passed, audit.check_value.to_pandas()
        assert float(settled.payment.sum()) == approx(0, abs=1e-6 * expected)
        for name in ("gain", "option_gain"):
            assert not (settled[name] < -1e-4 * expected).any()
    return ["infeasible intraday" if expected is None else "certified"]


def check_day(seed):
    """Stores, ramps, interfaces, DC links and awkward numbers: the rounds against one operator."""
    net, day, given = hard_day(seed)
    terms = coupling.Options(
        fee=(seed % 3 == 1) * net.poly_cost.cp1_eur_per_mw.abs().median() / 10, trade=seed % 4 > 0
    )
    settings = {
        "profiles": day[:3],
        "reserve": terms,
        "cv": 0.05,
        "value_of_lost_load": given.get("value_of_lost_load"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", coupling.CouplingWarning)
        try:
            central = coupling.clear_centrally(net, **settings)
        except coupling.InfeasibleError:
            with pytest.raises(coupling.InfeasibleError):
                coupling.couple(net, **settings)
            return ["infeasible intraday"]
        ds = coupling.couple(net, **settings, actual=day[:3].assign(load=1.03 * day.load))
        settled = coupling.settle(net, ds)
    scale = float(
        abs(central.area_cost).sum() + abs(central.price).mean() * central.demand_mw.sum()
    )
    totals = [
        result.duration_h @ (result.cost + result.unmet_call_penalty.sum("area"))
        for result in (ds, central)
    ]
    assert ds.converged and float(totals[0]) == approx(float(totals[1]), abs=2e-6 * scale)
    for result in (central, ds):
        audit = coupling.audit(net, result, tolerance=1e-3)
        assert audit.passed, audit.check_value.to_pandas()
    assert not (settled.duration_h @ settled.option_gain < -1e-5 * scale).any()
    assert not (settled.total_gain < -1e-5 * scale).any() and ds.realised_cost.notnull().all()
    return ["certified"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_hard_days(seed):
    check_day(seed)


@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 20))]
)
@pytest.mark.slow
def test_the_cost_is_that_of_a_solver_with_all_calls(seed):
    check(seed)


if __name__ == "__main__":
    count_outcomes(check)
