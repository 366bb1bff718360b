"""A branch's limit after an outage follows its rating, as profiles and updates change that."""

import numpy as np
import pytest
from checks import CLEARINGS
from pytest import approx
from small_nets import buses, gen, hours, line, pair

import coupling

pytestmark = pytest.mark.filterwarnings("ignore::coupling.CouplingWarning")
SECURE = {"contingencies": "all", "cv": 0}
DAY = hours(100, 100, 100, line=[1, 0.6, 0.8])


def two_ties():
    return pair(10, 50, lines=(100, 100))


def imports(ds):
    return ds.tie_flow_mw.sum("tie").values


@pytest.mark.parametrize("clear", CLEARINGS)
@pytest.mark.parametrize("table", ["profiles", "update"])
@pytest.mark.slow
def test_limits_after_an_outage_follow_a_derating(clear, table):
    ds = clear(net := two_ties(), **{"profiles": hours(100, 100, 100), table: DAY}, **SECURE)
    assert imports(ds) == approx([100, 60, 80], abs=0.01)
    assert ds.emergency_limit_mw.sel(branch="line:0").values == approx([100, 60, 80])
    assert ds.secure.all() and coupling.audit(net, ds).passed


@pytest.mark.filterwarnings("error::coupling.CouplingWarning")
def test_a_lone_period():
    ds = coupling.couple(two_ties(), profiles=hours(100, line=[0.6]), **SECURE)
    assert imports(ds) == approx(60, abs=0.01)


@pytest.mark.parametrize("own_percent", [np.nan, 120])
def test_an_emergency_rating_keeps_its_proportion(own_percent):
    net = pair(10, 50, lines=(50, 50))
    net.line["max_loading_percent_nminus1"] = own_percent
    rating = 1.2 if np.isnan(own_percent) else 1
    ds = coupling.clear_centrally(net, profiles=DAY, emergency_rating=rating, **SECURE)
    assert imports(ds) == approx([60, 36, 48], abs=0.01)
    screened = coupling.screen(net, ds.isel(time=[1, 2]), emergency_rating=rating)
    assert screened.worst_loading_percent.values == approx(100, abs=0.01)


def test_screen_finds_the_overload_of_a_derated_line():
    screened = coupling.screen(net := two_ties(), coupling.couple(net, profiles=DAY, cv=0))
    assert screened.outage_overload_mw.sel(branch="line:0").values == approx([0, 40, 20], abs=0.01)


def test_a_line_that_is_derated_to_nothing():
    ds = coupling.couple(two_ties(), profiles=hours(100, 100, line=[1, 0]), **SECURE)
    assert imports(ds) == approx([100, 0], abs=0.01) and ds.secure.all()


def test_ties_between_separate_nets():
    nets, rows = coupling.split(two_ties()), {"A": DAY[["line"]], "B": hours(100, 100, 100)}
    ds = coupling.couple(nets, profiles=rows, **SECURE)
    assert imports(ds) == approx([100, 60, 80], abs=0.01)
    assert coupling.audit(nets, ds).passed


def test_an_inner_line_under_a_neighbours_outage():
    """Once A's line 0 is out, all power takes the way over B's line 3."""
    net = buses("A", "A", "B", "B")
    line(net, 0, 1), line(net, 1, 3), line(net, 0, 2), line(net, 2, 3, 100)
    gen(net, 0, 10), gen(net, 3, 50)
    net.load = pair().load.assign(bus=3)
    ds = coupling.couple(net, profiles=DAY, contingencies=["line:0"], cv=0, day_ahead="coupled")
    assert imports(ds) == approx([100, 60, 80], abs=0.01)


@pytest.mark.parametrize("horizon", [1, 2])
def test_a_series(horizon):
    ds = coupling.run_series(two_ties(), DAY, horizon=horizon, mechanism="central", **SECURE)
    assert imports(ds) == approx([100, 60, 80], abs=0.01)
    assert ds.emergency_limit_mw.sel(branch="line:0").values == approx([100, 60, 80])


def test_the_model_that_users_are_given():
    model = coupling.build_model(two_ties(), profiles=DAY, **SECURE)
    assert model.constraints["security_max"].rhs.max("pair").values == approx([100, 60, 80])


def test_a_flow_based_domain_has_a_line_that_only_profiles_limit():
    net, day = pair(10, 50, lines=(np.nan,)), hours(100, 100, **{"line:0 MW": [40, 70]})
    ds = coupling.compare(net, [coupling.FlowBased(frm=0, min_ram=0)], profiles=day, cv=0)
    assert ds.export_mw.isel(design=0, area=0).values == approx([40, 70], abs=0.01)


def test_a_flow_based_domain():
    design = coupling.FlowBased(frm=0, min_ram=0)
    ds = coupling.compare(two_ties(), [design], profiles=DAY, **SECURE)
    assert ds.export_mw.isel(design=0, area=0).values == approx([100, 60, 80], abs=0.01)
