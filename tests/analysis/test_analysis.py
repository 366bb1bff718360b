"""Settlement, the audit, models of uncertainty and the stress test."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import xarray as xr
from checks import assert_matches_central
from grids import add_gen, add_lines, buses, two_bus
from scipy import stats

import coupling
from coupling.model.uncertainty import Errors


@pytest.mark.parametrize("which", ["coupled_aggregate", "central_aggregate"])
def test_gains_on_rts96_uneven(request, uneven, which):
    money = coupling.settle(uneven, request.getfixturevalue(which))
    assert float(money.gain.sum()) == pytest.approx(5475.04, abs=0.2)
    assert float(money.payment.sum()) == pytest.approx(0, abs=1e-6)
    assert (money.gain > 1000).all()


def test_settlement_by_hand():
    """25 MW more flow at the mean of 26 and 30 $/MWh."""
    net = two_bus(200, reserve_b=150)
    money = coupling.settle(net, coupling.clear_centrally(net, reserve="aggregate"))
    np.testing.assert_allclose(money.payment, [700, -700])
    np.testing.assert_allclose(money.cost_without_trade, [6562.5, 7012.5])
    np.testing.assert_allclose(money.gain, [62.5, 62.5])
    np.testing.assert_allclose(money.congestion_rent, [400, 400])
    np.testing.assert_allclose(money.traded_congestion_rent, [50, 50])


def test_an_area_that_needs_trade_is_told_by_how_much():
    net = two_bus(400, reserve_b=150)
    net.gen["ramp_mw_per_min"] = [np.nan, 1.0]
    money = coupling.settle(net, coupling.couple(net, reserve="aggregate"))
    assert list(money.feasible_without_trade) == [True, False]
    np.testing.assert_allclose(money.shortfall_without_trade_mw, [0, 90])
    assert np.isnan(money.gain.sel(area="B"))


def test_an_area_that_needs_only_other_angles_doesnt_need_trade(uneven):
    money = coupling.settle(uneven, coupling.couple(uneven, reserve="deliverable"))
    assert money.feasible_without_trade.all()
    assert (money.gain > 0).all()
    assert float(money.gain.sum()) == pytest.approx(
        float(money.cost_without_trade.sum()) - 181297.28, abs=0.4
    )


def test_true_results_pass_the_audit(
    uneven, coupled, central, coupled_aggregate, central_aggregate
):
    for ds in (coupled, central, coupled_aggregate, central_aggregate):
        verdict = coupling.audit(uneven, ds)
        assert verdict.passed
        assert verdict.regret.max() < 0.1


@pytest.mark.parametrize(
    ("name", "change", "check"),
    [
        ("p_mw", -1.0, "feasibility"), ("p_mw", 1.0, "kkt"), ("tie_flow_mw", 1.0, "agreement"),
        ("flow_mw", 1.0, "feasibility"), ("angle_degree", 0.1, "feasibility"),
        ("price", 0.5, "kkt"), ("angle_price", 10.0, "kkt"),
        ("reliability_price", 0.5, "kkt"), ("capacity_price", 0.5, "complementary_slackness"),
        ("cost", -50.0, "bookkeeping"), ("nodal_price", 0.5, "bookkeeping"),
        ("reserve_mw", 1.0, "bookkeeping"), ("p_mw", np.nan, "feasibility"),
    ],
)  # fmt: skip
def test_the_audit_fails_on_a_tampered_result(uneven, coupled_aggregate, name, change, check):
    coupled_aggregate[name].values.reshape(-1)[2 if coupled_aggregate[name].ndim else 0] += change
    verdict = coupling.audit(uneven, coupled_aggregate)
    assert not verdict.passed
    assert not verdict.check_passed.sel(check=check)


def test_regret_by_hand():
    """At a price 2 below its own, B would buy 50 MW more, and save 2 * 50 / 2."""
    net = two_bus(400, reserve_b=150)
    ds = coupling.clear_centrally(net, reserve="aggregate")
    ds["price"].loc[0] -= 2
    np.testing.assert_allclose(coupling.audit(net, ds).regret, [0, 50], atol=1e-4)


def three_loads():
    net = buses("A", "A", "B")
    add_lines(net, [0, 1], [1, 2])
    add_gen(net, 0, 10.0, 0.02)
    add_gen(net, 2, 20.0, 0.02)
    pp.create_loads(net, [0, 1, 2], [100.0, 200.0, 300.0])
    pp.create_sgen(net, 1, 50.0)
    return net


def test_a_covariance_matrix_sets_reserve_and_shares():
    labels = ["load:0", "load:1", "sgen:0"]
    covariance = pd.DataFrame([[16, 4, 0], [4, 36, 6], [0, 6, 9]], labels, labels)
    model = {"A": coupling.Gaussian(covariance.iloc[::-1])}
    ds = coupling.clear_centrally(three_loads(), uncertainty=model, reserve="deliverable")
    # Sun and load err together, which cancels: the variance is 16 + 36 + 9 + 2 * 4 - 2 * 6.
    np.testing.assert_allclose(ds.reserve_mw, stats.norm.ppf(0.95) * np.array([57**0.5, 18]))
    np.testing.assert_allclose(ds.reserve_share, [20 / 57, 37 / 57, 1])
    shared = (ds.reserve_share * ds.price).groupby("bus_area").sum()
    np.testing.assert_allclose(ds.reliability_price, shared)


def test_areas_may_differ_in_their_model():
    errors = pd.DataFrame({"area:A": np.arange(1.0, 101.0)})
    models = {"A": coupling.Empirical(errors, confidence=0.9), "B": coupling.DistributionFree()}
    net = three_loads()
    ds = coupling.couple(net, uncertainty=models, reserve="aggregate")
    assert stats.binom.cdf(98, 100, 0.95) >= 0.9 > stats.binom.cdf(97, 100, 0.95)
    np.testing.assert_allclose(ds.reserve_mw, [99, 18 * 19**0.5], atol=1e-4)
    assert_matches_central(
        ds, coupling.clear_centrally(net, uncertainty=models, reserve="aggregate")
    )
    chance = coupling.stress_test(net, ds, samples=2000).sel(scope="total")
    assert chance.shortfall_probability_low[0] < 0.01 < chance.shortfall_probability_high[0]


def test_the_empirical_quantile_keeps_its_confidence():
    random = np.random.default_rng(0)
    model = coupling.Empirical(pd.DataFrame({0: [0.0]}), confidence=0.8)
    draws = (Errors(random.exponential(size=(200, 1)), np.zeros(1), True) for _ in range(1000))
    covered = np.mean([model.reserve_mw(errors, 0.05) >= stats.expon.ppf(0.95) for errors in draws])
    assert 0.8 <= covered < 0.92


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: coupling.Empirical(pd.DataFrame({"load:0": [1.0] * 20, 2: 1.0})), "at least 59"),
        (lambda: coupling.Empirical(pd.DataFrame({"load:7": [1.0] * 99})), "load:7"),
        (lambda: coupling.Empirical(pd.DataFrame({"load:0": [1.0] * 99})), "area B.*no column"),
        (
            lambda: coupling.Empirical(pd.DataFrame({"load:0": [1.0, np.nan]})),
            "row 1, column load:0",
        ),
        (lambda: coupling.Gaussian(pd.DataFrame([[1.0, 2.0], [2.0, 1.0]])), "semidefinite"),
        (lambda: coupling.Gaussian(pd.DataFrame([[1.0, 0.5], [0.0, 1.0]])), "symmetric"),
        (lambda: coupling.Gaussian(np.eye(2)), "DataFrame"),
    ],
)
def test_bad_uncertainty(make, message):
    with pytest.raises(coupling.InputError, match=message):
        coupling.clear_centrally(three_loads(), uncertainty=make())


def test_the_papers_schedule_is_less_deliverable_than_promised(uneven, coupled_aggregate):
    test = coupling.stress_test(uneven, coupled_aggregate, samples=3000, confidence=0.999)
    total = test.sel(scope="total")
    assert (
        (total.shortfall_probability_low < 0.05) & (total.shortfall_probability_high > 0.05)
    ).all()
    z = stats.norm.ppf(0.95)
    np.testing.assert_allclose(
        total.expected_unserved_mw,
        coupled_aggregate.sigma_mw * (stats.norm.pdf(z) - 0.05 * z),
        rtol=0.3,
    )
    assert test.shortfall_probability_low.sel(scope="network", area="A") > 0.3


@pytest.mark.slow
def test_a_deliverable_schedule_keeps_its_promise(uneven):
    ds = coupling.couple(uneven, reserve="deliverable")
    test = coupling.stress_test(uneven, ds, samples=1500, seed=1, confidence=0.999)
    assert (test.shortfall_probability_low < 0.05).all()
    xr.testing.assert_identical(
        test, coupling.stress_test(uneven, ds, samples=1500, seed=1, confidence=0.999)
    )


def test_own_samples_by_hand():
    """A has 30 MW of reserve, but its line has room for only 10 more."""
    net = buses("A", "A")
    add_lines(net, 0, 1, limit_mw=110.0)
    add_gen(net, 0, 10.0)
    pp.create_load(net, 1, 100.0, sigma_mw=30 / stats.norm.ppf(0.95))
    errors = pd.DataFrame({"load:0": [-50.0, 5.0, 20.0, 42.0]})
    test = coupling.stress_test(
        net, coupling.clear_centrally(net, reserve="aggregate"), samples=errors
    ).sel(area="A")
    np.testing.assert_allclose(test.shortfall_probability, [0.25, 0.5])
    np.testing.assert_allclose(test.expected_unserved_mw, [12 / 4, (10 + 32) / 4], atol=1e-5)
    interval = stats.binomtest(1, 4).proportion_ci()
    np.testing.assert_allclose(
        [test.shortfall_probability_low[0], test.shortfall_probability_high[0]], interval
    )
