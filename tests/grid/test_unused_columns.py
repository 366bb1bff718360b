"""A column that plainly matters is read, or refused by name."""

import pandas as pd
import pytest
from small_nets import hours, pair, store

import coupling


def with_a_store():
    store(net := pair(10, 50), 1, 100, 50)
    net.gen["committable"] = [True, False]
    return net


@pytest.mark.parametrize(
    ("table", "column", "ours"),
    [
        ("storage", "self-discharge_percent_per_day", "standing_loss"),
        ("storage", "efficiency_percent", "charge_efficiency"),
        ("gen", "RampRate", "ramp_mw_per_min"),
        ("gen", "min_up_time", "min_up_h"),
    ],
)
def test_a_column_that_matters_is_refused_until_ours_is_given(table, column, ours):
    net = with_a_store()
    net[table][column], net.load[column], net.gen["owner"] = 0.5, 0.5, "us"
    with pytest.raises(coupling.InputError, match=f"^{table} 0.*{column}.*Give {ours}"):
        coupling.couple(net, profiles=hours(100))
    net[table][ours] = 0.5
    (warning,) = coupling.check(net).warnings
    assert f"{column!r} of net.{table} is not used" in warning


def test_a_store_with_a_cost_in_a_column_is_not_free():
    (net := with_a_store()).storage["marginal_cost"] = 30.0
    with pytest.raises(coupling.InputError, match=r"storage 0, marginal_cost.*net\.poly_cost"):
        coupling.couple(net)


def test_a_misspelt_limit_is_refused():
    net = pair(10, 50)
    net.gen = net.gen.rename(columns={"max_p_mw": "max_p_mv"})
    with pytest.raises(coupling.InputError, match=r"max_p_mv.*meant as 'max_p_mw'"):
        coupling.couple(net)


def test_periods_that_may_be_quarter_hours_are_not_taken_as_hours():
    day = pd.DataFrame({"Period": range(1, 97), "load": 1.0})
    with pytest.raises(coupling.InputError, match="may be hours, or the periods of one day"):
        coupling.check(pair(10, 50), profiles=day)
    assert coupling.check(pair(10, 50), profiles=day.assign(duration_h=1.0)).periods.size == 96


@pytest.mark.parametrize("column", [{"gen:0 on": ["yes", "no"]}, {"gen:0": ["90 MW", "80 MW"]}])
def test_a_profile_with_no_numbers_is_not_skipped(column):
    with pytest.raises(coupling.InputError, match=r"'gen:0.*no numbers"):
        coupling.couple(pair(10, 50), profiles=hours(100, 100).assign(**column))
