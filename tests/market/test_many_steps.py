"""A table of what happened may not have so many steps that real time would take hours."""

import pandas as pd
import pytest
from apart import Apart
from small_nets import hours, pair

import coupling


def steps(count, length):
    times = pd.date_range("2031-02-03", periods=count, freq=length)
    return pd.DataFrame({"load:0 MW": 100.0}, times)


@pytest.mark.parametrize("clear", [coupling.couple, coupling.run_series, coupling.compare])
@pytest.mark.slow
def test_a_day_of_seconds_is_refused(clear):
    with pytest.raises(coupling.InputError, match=r"86,400 steps within a day.*limit is 12,000"):
        clear(pair(10, 50), profiles=hours(*[100] * 24), actual=steps(86_400, "s"))


def test_one_market_of_many_days_of_minutes_is_refused(tmp_path):
    tables = {"profiles": hours(*[100] * 240), "actual": steps(14_400, "min")}
    nets, message = coupling.split(pair(10, 50)), "14,400 steps.*one market is 12,000"
    for net in (pair(10, 50), nets):
        with pytest.raises(coupling.InputError, match=message):
            coupling.couple(net, **tables)
    with pytest.raises(coupling.InputError, match=message):  # no coordinator is running
        Apart(tmp_path, nets).join("B", **tables).result()
