"""Results written back into pandapower, and checked by its own power flow."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pytest import approx
from small_nets import buses, gen, hours, line, pair

import coupling

pytestmark = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")


def solved(net, ds, **named):
    coupling.write_set_points(written := copy.deepcopy(net), ds, **named)
    pp.rundcpp(written)
    return written


def short_pair(own_mw):
    """B has 100 MW of load, a tie of 10 MW, and a unit of this size."""
    net = pair(lines=(10,))
    gen(net, 0, 10, slack=True), gen(net, 1, 50, most=own_mw)
    return net


def test_set_points_keep_the_load_that_is_served():
    net = pandapower.networks.case9()
    net.load["p_mw"] *= 3
    ds = coupling.couple(net, areas=3, cv=0, value_of_lost_load=1000)
    written = solved(net, ds)
    served_mw = net.load.p_mw.values - ds.unserved_mw.sel(bus=net.load.bus.values).values
    assert served_mw.sum() < 800
    assert written.load.p_mw.values == approx(served_mw, abs=0.01)
    assert written.res_line.p_from_mw.values == approx(ds.flow_mw.values, abs=0.01)


@pytest.mark.parametrize("reserve", ["aggregate", "deliverable"])
@pytest.mark.parametrize(("own_mw", "served_mw"), [(40, 50), (95, 100)])
def test_load_is_served_before_a_unit_backs_down(reserve, own_mw, served_mw):
    net = short_pair(own_mw)
    written = solved(net, coupling.clear_centrally(net, reserve=reserve, value_of_lost_load=1000))
    assert written.res_load.p_mw[0] == approx(served_mw, abs=1e-3)
    assert written.res_gen.p_mw.sum() == approx(served_mw, abs=1e-3)


def test_with_options_the_schedule_is_written_as_it_is():
    ds = coupling.couple(net := short_pair(40), reserve="options", value_of_lost_load=1000)
    written = solved(net, ds)
    assert written.res_load.p_mw[0] == approx(100 - float(ds.unserved_mw.sum()), abs=1e-3)
    assert written.res_gen.p_mw.values == approx(ds.p_mw.values, abs=1e-3)


def test_motors_wards_and_scaled_loads_share_what_is_shed():
    net = short_pair(70)
    net.load.loc[0, ["p_mw", "scaling"]] = 200, 0.5
    pp.create_motor(net, 1, 27, 0.9, efficiency_percent=90)
    pp.create_ward(net, 1, 20, 0, 10, 0)
    ds = coupling.clear_centrally(net, cv=0, value_of_lost_load=1000)
    coupling.write_results(shown := copy.deepcopy(net), ds)
    for written in (solved(net, ds), shown):
        served_mw = [written[f"res_{table}"].p_mw[0] for table in ("load", "motor", "ward")]
        assert served_mw == approx([50, 15, 15], abs=1e-3)
        assert written.res_line.p_from_mw[0] == approx(10, abs=1e-3)


def test_each_linked_period_sheds_its_own_load():
    net, day = short_pair(40), hours(30, 120)
    gen(net, 1, 80, most=20, least=15, committable=True)
    ds = coupling.clear_centrally(net, profiles=day, value_of_lost_load=1000, reserve="aggregate")
    served_mw = [solved(net, ds, time=time).res_load.p_mw[0] for time in day.index]
    assert served_mw == approx([30, 70], abs=1e-3)


def test_further_slacks_leave_the_flows_as_they_are():
    net = buses("A", "B", "B")
    line(net, 0, 1), line(net, 1, 2), pp.create_load(net, 1, 100)
    for bus, (price, most_mw) in enumerate([(10, 60), (20, 30)]):
        pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=most_mw)
        pp.create_poly_cost(net, bus, "ext_grid", price)
    gen(net, 2, 30, slack=True)
    written = solved(net, coupling.clear_centrally(net, cv=0))
    assert written.res_line.p_from_mw.values == approx([60, -10], abs=1e-3)


def test_free_units_keep_their_exports():
    net = pair()
    gen(net, 0, 0, slack=True), gen(net, 1, 0)
    ds = coupling.couple(net, reserve="deliverable")
    assert solved(net, ds).res_line.p_from_mw[0] == approx(ds.tie_flow_mw.item(), abs=1e-3)
    assert np.abs(ds.price).max() < 1e-6
