"""Load that a schedule sheds is no supply, and no reserve."""

import pytest
from pytest import approx
from scipy import stats
from small_nets import gen, hours, pair

import coupling

pytestmark = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")


def short_pair(own_mw):
    """B has 100 MW of load with a sigma of 6, a tie of 10 MW, and a unit of this size."""
    net = pair(lines=(10,))
    gen(net, 0, 10), gen(net, 1, 50, most=own_mw)
    return net


@pytest.mark.parametrize("reserve", ["aggregate", "deliverable", "options"])
def test_an_area_that_sheds_load_is_short(reserve):
    ds = coupling.couple(net := short_pair(40), reserve=reserve, value_of_lost_load=1000)
    tested = coupling.stress_test(net, ds, samples=200).sel(area="B")
    assert tested.shortfall_probability.min() > 0.99
    assert tested.expected_unserved_mw.values == approx(50, abs=1.5)


def test_load_that_is_shed_for_the_reserve_leaves_less_of_it():
    ds = coupling.couple(net := short_pair(93), reserve="deliverable", value_of_lost_load=1000)
    assert ds.reserve_mw.sel(area="B") == approx(3, abs=1e-3) and coupling.audit(net, ds).passed
    tested = coupling.stress_test(net, ds, samples=4000).sel(area="B")
    assert tested.shortfall_probability.values == approx(stats.norm.sf(3 / 6), abs=0.03)


def test_a_design_that_sheds_load_lacks_reserve():
    ds = coupling.compare(
        short_pair(40),
        ["central"],
        profiles=hours(100),
        actual=hours(102),
        value_of_lost_load=1000,
        reserve="aggregate",
    )
    assert ds.reserve_shortfall_mw.sel(area="B").values == approx(52, abs=0.01)
