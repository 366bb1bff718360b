"""Where trade gains nothing, charts and tables show 0, and not the solvers' noise."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pytest import approx
from small_nets import gen, hours, pair

import coupling


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    plt.close(figure)


def curved_pair():
    net = pair(10, 11)
    net.poly_cost["cp2_eur_per_mw2"] = 0.03
    return net


@pytest.mark.parametrize("profiles", [None, hours(100, 130)])
def test_no_gain_is_charted_as_zero(ax, profiles):
    net = curved_pair()
    settled = coupling.settle(net, coupling.couple(net, cv=0, profiles=profiles, mechanism="admm"))
    assert settled.gain.any()
    coupling.plot_gains(settled, ax)
    assert [bar.get_height() for bar in ax.patches] == [0, 0]
    assert [label.get_text() for label in ax.texts] == ["0", "0"]


def test_no_gain_is_exported_as_zero():
    settled = coupling.settle(net := curved_pair(), coupling.couple(net, cv=0, mechanism="admm"))
    areas = coupling.export(settled)["areas"]
    assert settled.gain.any() and not areas[["gain [$/h]", "payment [$/h]"]].any(axis=None)


def test_a_small_gain_is_kept(ax):
    net = pair(10, 10.01)
    coupling.plot_gains(coupling.settle(net, coupling.couple(net, reserve="aggregate")), ax)
    assert sum(bar.get_height() for bar in ax.patches) == approx(0.01 * 9.869, rel=1e-2)


def test_designs_of_equal_cost_have_no_bars(ax):
    coupling.plot_comparison(coupling.compare(curved_pair(), ["coupled"], cv=0), ax)
    assert not np.any([bar.get_width() for bar in ax.patches])


def test_prices_of_zero_are_a_flat_line(ax):
    net = pair(10)
    gen(net, 1, 0, type="wind")
    coupling.plot_prices(coupling.couple(net, mechanism="admm"), ax)
    assert np.ptp(ax.get_ylim()) >= 0.0099
