"""The stress test that balances each draw as in real time."""

import pandas as pd
import pytest
from pytest import approx
from rooms import congested, needing, pool

import coupling

pytestmark = pytest.mark.filterwarnings("ignore::coupling.errors.ResultWarning")


def test_own_errors_cost_what_real_time_would():
    ds = coupling.clear_centrally(net := congested(), reserve="options")
    errors = pd.DataFrame({"area:A": 0.0, "area:B": [0.0, 40.0, 50.0, 20.0]})
    coupled = coupling.stress_test(net, ds, samples=errors)
    assert coupled.shortfall_probability.values.ravel() == approx([0, 0.25])
    assert float(coupled.expected_cost) == approx((4000 + 5600 + 105_600 + 4600) / 4)
    assert coupled.expected_cost_low < coupled.expected_cost < coupled.expected_cost_high
    domestic = coupling.stress_test(net, ds, samples=errors, balancing="domestic")
    assert float(domestic.lost_load_probability) == 0.75


@pytest.mark.slow
def test_drawn_errors_exceed_a_binding_call_at_the_risk():
    ds = coupling.clear_centrally(net := needing(congested(), 0, 40), reserve="options")
    tested = coupling.stress_test(net, ds, samples=1500, confidence=0.999)
    assert tested.lost_load_probability_low < 0.05 < tested.lost_load_probability_high < 0.09


def test_units_trip():
    net = needing(pool(b={"max_p_mw": 150}), 0, 0)
    ds = coupling.clear_centrally(net, reserve="options")
    tested = coupling.stress_test(net, ds, samples=400, outage_rate={"gen:0": 0.25})
    chance = float(tested.lost_load_probability)
    assert chance == approx(0.25, abs=0.07)
    assert float(tested.expected_cost) == approx(2000 + chance * (7500 + 500_000 - 2000))
    for rate, message in (({"gen:9": 0.1}, "gen:9"), (1.5, "outage_rate")):
        with pytest.raises(coupling.InputError, match=message):
            coupling.stress_test(net, ds, samples=5, outage_rate=rate)


def test_less_risk_loses_less_load_and_is_drawn():
    net = congested()
    swept = coupling.sweep(net, reserve="options", risk=[0.2, 0.05, 0.01])
    tested = coupling.stress_test(net, swept, samples=200)
    assert (tested.lost_load_probability.diff("risk") < 0).all()
    line = coupling.plot_reliability(tested).lines[0]
    assert sorted(line.get_ydata()) == sorted(tested.expected_cost.values)
    with pytest.raises(coupling.InputError, match="several risks"):
        coupling.plot_reliability(tested.isel(risk=0))
