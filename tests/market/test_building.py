"""The linopy models that users can read and solve, and the equations behind them."""

import inspect
from dataclasses import replace

import linopy
import numpy as np
import pandas as pd
import pytest
from checks import case
from grids import hard_net, random_net, two_bus

import coupling
from coupling.coordinator.choice import Method
from coupling.grid.arrays import COMPILED, DIM, having
from coupling.market.preparing import checked_grid
from coupling.market.session import Session
from coupling.model.compiled import compiled_areas, compiled_grid
from coupling.model.formulations import area_market, central_market, new_model
from coupling.model.settings import Settings


def solved(model):
    assert model.solve("highs", output_flag=False) == ("ok", "optimal")
    return model


def after_day_ahead(net, **keywords):
    settings = Settings(reserve="aggregate", **keywords)
    grid = checked_grid(net, settings, Method())
    with Session(grid, settings, Method()) as session:
        return session.day_ahead(grid), session


@pytest.mark.parametrize(
    "settings",
    [
        {"reserve": "aggregate"},
        {"reserve": "deliverable"},
        {"reserve": "as_printed"},
        {"reserve": "aggregate", "cv": {"A": 0.0}},
    ],
)
def test_the_model_solves_to_the_central_result(uneven, settings):
    ds = coupling.clear_centrally(uneven, **settings)
    model = solved(coupling.build_model(uneven, **settings))
    convex = uneven.poly_cost.cp2_eur_per_mw2.values > 0
    p, balance = model.variables["p"].solution, model.constraints["nodal_balance"].dual.values
    assert (list(p.unit), list(model.variables["flow"].coords["branch"])) == (
        list(ds.unit),
        list(ds.branch),
    )
    np.testing.assert_allclose(p[convex], ds.p_mw[convex], atol=0.01)
    constant = uneven.poly_cost.cp0_eur.sum()
    assert model.objective.value + constant == pytest.approx(float(ds.cost), rel=1e-7)
    if "chance_constraint" in model.constraints:
        gamma = model.constraints["chance_constraint"].dual.fillna(0)
        np.testing.assert_allclose(gamma, ds.reliability_price, atol=1e-3)
    np.testing.assert_allclose(
        balance, ds.price if "deliverable" in settings.values() else ds.nodal_price, atol=1e-3
    )


def test_the_model_prints_with_our_names_and_labels(uneven):
    model = coupling.build_model(uneven, value_of_lost_load=3000)
    assert all(name in str(model) for name in ("nodal_balance (node)", "flow (branch)", "p (unit)"))
    assert "p[gen:0]" in str(model.constraints["nodal_balance"].sel(node="bus:101"))
    assert "angle[bus:101]" in str(model.constraints["branch_flow"].sel(branch="line:0"))
    assert model.variables["p"].size == len(uneven.gen)


def test_an_areas_model_is_that_area_without_trade(uneven, central_aggregate):
    model = solved(coupling.build_model(uneven, area="B", reserve="aggregate"))
    own = central_aggregate.unit_area == "B"
    assert list(model.variables["p"].coords["unit"]) == list(central_aggregate.unit[own])
    alone = coupling.settle(uneven, central_aggregate).cost_without_trade.sel(area="B")
    constant = uneven.poly_cost.cp0_eur[own.values].sum()
    assert model.objective.value + constant == pytest.approx(float(alone), rel=1e-7)
    with pytest.raises(coupling.InputError, match="A, B, C"):
        coupling.build_model(uneven, area="D", reserve="aggregate")


@pytest.mark.parametrize("semantics", ["legacy", "v1"])
def test_the_users_linopy_setting_stays_and_the_model_works_under_it(semantics):
    with linopy.options as options:
        options(semantics=semantics)
        model = coupling.build_model(case("interface_limit.m"), cv=0)
        assert options["semantics"] == semantics
        p = model.variables["p"]
        kind = pd.Series(["cheap", "dear"], p.indexes["unit"], name="kind")
        model.add_constraints(p.groupby(kind).sum().sel(kind="cheap") <= 20)
        assert solved(model).objective.value == pytest.approx(20 * 10 + 80 * 40)


@pytest.mark.parametrize("seed", [3, 7])
def test_the_equations_take_a_time_dim_by_broadcasting(seed):
    """Three hours in one model cost what they do one by one."""
    net = random_net(seed, linear_share=1.0)
    net["interface"] = pd.DataFrame({"branches": ["line:0 -line:1"], "max_p_mw": [60.0]})
    hours = []
    for factor in (0.6, 0.7, 0.8):
        net.load["scaling"] = factor
        hours.append(after_day_ahead(net, cv=0.02, value_of_lost_load=500.0))
    varying = ("demand_mw", "reserve_share", "required_reserve_mw", "max_p_mw", "day_ahead_p_mw")
    stacked = {name: np.stack([getattr(grid, name) for grid, _ in hours]) for name in varying}
    day = replace(hours[0][0], time=pd.date_range("2026", periods=3, freq="h").values, **stacked)
    with new_model() as model, new_model() as of_area:
        central_market(model, day)
        solved(model)
        area_market(of_area, hours[0][1].split.areas(day)[0])
    apart = sum(
        session.benchmark.intraday(grid).outcome.cost.sum() - grid.cost_c0.sum()
        for grid, session in hours
    )
    assert model.objective.value == pytest.approx(apart, rel=1e-7)
    for each in (model, of_area):
        assert all(
            "time" in own.labels.dims
            for _, own in (*each.variables.items(), *each.constraints.items())
        )


@pytest.mark.parametrize("seed", [4, 11])
def test_an_area_built_beside_others_is_as_if_built_alone(seed):
    grid, session = after_day_ahead(hard_net(seed)[0], value_of_lost_load=1e4)
    areas = session.split.areas(grid)
    for own, together in zip(areas, compiled_areas(areas), strict=True):
        alone = compiled_areas([own])[0].program
        assert (alone.matrix != together.program.matrix).nnz == 0
        for name in ("cost", "curvature", "lower", "upper", "row_lower", "row_upper"):
            np.testing.assert_array_equal(getattr(alone, name), getattr(together.program, name))


def test_models_are_built_once_for_a_series_and_a_sweep(monkeypatch):
    coupling.couple(two_bus(200, 0, 150))  # the rows of options are stated once, for all networks
    built, init = [], linopy.Model.__init__
    monkeypatch.setattr(linopy.Model, "__init__", lambda *a, **k: built.append(init(*a, **k)))
    net = two_bus(200, 0, 150)
    net.poly_cost["cp1_eur_per_mw"] += 0.125  # a network that no other test has
    coupling.run_series(net, pd.DataFrame({"load": [0.8, 0.9, 1.0, 1.1]}))
    coupling.sweep(net, window_min=[30, 60], risk=[0.01, 0.1])
    assert len(built) == 2  # the whole grid, and the areas


def test_a_kept_model_is_never_that_of_another_network():
    """All numbers that don't make for a new model change at once, and a fresh build is the same."""
    net = random_net(3, linear_share=0.5)
    net["interface"] = pd.DataFrame({"branches": ["line:0 -line:1"], "max_p_mw": [900.0]})
    grid, _ = after_day_ahead(net, cv=0.02, value_of_lost_load=500.0)
    numbers = [name for name in DIM if getattr(grid, name).dtype.kind == "f"]
    changed = replace(
        grid, **{n: getattr(grid, n) * 1.01 + 0.01 for n in numbers if n not in having(COMPILED)}
    )
    assert compiled_grid(changed) is compiled_grid(grid)
    fresh, kept = (
        build(changed).for_market(changed).program
        for build in (compiled_grid.__wrapped__, compiled_grid)
    )
    assert (fresh.matrix != kept.matrix).nnz == 0
    np.testing.assert_array_equal(fresh.all_bounds(), kept.all_bounds())
    np.testing.assert_array_equal([fresh.cost, fresh.curvature], [kept.cost, kept.curvature])


def test_every_column_of_a_grid_lies_along_its_dim():
    grid, session = after_day_ahead(hard_net(4)[0], value_of_lost_load=1e4)
    for each in (grid, *session.split.areas(grid)):
        assert all(
            getattr(each, name).shape[-1] == len(getattr(each, dim)) for name, dim in DIM.items()
        )


def test_the_functions_list_their_keywords(uneven):
    shared = list(inspect.signature(coupling.clear_centrally).parameters)
    assert shared[:4] == ["net", "areas", "cv", "correlation"]
    for function, own in ((coupling.couple, "message_log"), (coupling.build_model, "area")):
        parameters = inspect.signature(function).parameters
        assert {*shared, own} <= set(parameters)
        assert parameters["risk"].default == 0.05
        assert "risk: Per area." in function.__doc__
    with pytest.raises(TypeError, match=r"clear_centrally\(\) got an unexpected .* 'start'"):
        coupling.clear_centrally(net=uneven, start="flat")
