"""A user's own constraints, variables and costs, in every way that a market is cleared."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import CLEARINGS, assert_matches_central
from grids import two_bus

import coupling


def cap(model, data, mw=300):
    model.add_constraints(model.variables["p"].sel(unit=data.unit).sum() <= mw, name="cap")


def permits(model, data):
    """Beyond 300 MW, each MWh needs a permit at 3 $."""
    bought = model.add_variables(0, 1000, name="bought")
    model.add_constraints(
        model.variables["p"].sel(unit=data.unit).sum() - bought <= 300, name="cap"
    )
    model.objective += 3 * bought


def export_cap(model, data):
    flow = model.variables["flow"].sel(branch=data.tie.values)
    model.add_constraints((flow * data.tie_export.values).sum() <= 100, name="cap")


@pytest.mark.parametrize("clear", CLEARINGS)
def test_a_cap_by_hand(clear):
    """A makes 300 MW at a marginal cost of 22, and B the other 350 at 34."""
    net, constraints = two_bus(400, reserve_b=150), {"A": cap}
    ds = clear(net, constraints=constraints, reserve="aggregate")
    np.testing.assert_allclose(ds.day_ahead_p_mw, [300, 200], atol=1e-4)
    np.testing.assert_allclose(ds.p_mw, [300, 350], atol=0.05)
    np.testing.assert_allclose([*ds.price, ds.cap_dual], [34, 34, 12], atol=0.02)
    assert coupling.audit(net, ds, constraints=constraints).passed


@pytest.mark.parametrize("clear", CLEARINGS)
@pytest.mark.parametrize(
    ("function", "p", "dual", "added_cost"),
    [(permits, 412.5, 3, 3 * 112.5), (export_cap, 300, 12, 0)],
)
@pytest.mark.slow
def test_variables_costs_and_rows_on_ties(tmp_path, clear, function, p, dual, added_cost):
    net, given = two_bus(400, reserve_b=150), {"constraints": {"A": function}}
    coupling.save_result(clear(net, **given, reserve="aggregate"), tmp_path / "run.nc")
    ds = coupling.load_result(tmp_path / "run.nc")
    np.testing.assert_allclose([ds.p_mw[0], ds.cap_dual], [p, dual], atol=0.02)
    assert float(ds.area_cost[0]) == pytest.approx(10 * p + 0.02 * p**2 + added_cost, rel=1e-4)
    assert float(ds.tie_price[0]) == pytest.approx(float(ds.price[1]), abs=0.02)
    assert coupling.audit(net, ds, **given).passed
    assert (coupling.settle(net, ds, **given).gain > -0.3).all()
    ds["cap_dual"] += 1
    assert not coupling.audit(net, ds, **given).check_passed.sel(check="kkt")


def test_the_papers_rule_takes_them_too():
    ds = coupling.couple(two_bus(400, reserve_b=150), mechanism="paper", constraints={"A": permits})
    np.testing.assert_allclose([ds.p_mw[0], ds.cap_dual], [412.5, 3], atol=0.1)


def test_the_audit_sees_a_broken_constraint():
    net = two_bus(400, reserve_b=150)
    ds = coupling.couple(net, constraints={"A": cap})
    verdict = coupling.audit(net, ds, constraints={"A": partial(cap, mw=280)})
    assert float(verdict.infeasibility_mw) == pytest.approx(20, abs=0.01)


def derated(model, data):
    p = model.variables["p"].sel(unit=data.unit)
    model.add_constraints(p <= np.maximum(0.97 * data.max_p_mw, data.min_p_mw), name="derated")


@pytest.mark.slow
def test_one_function_for_two_areas(uneven):
    given = {"constraints": {"A": derated, "C": derated}}
    ds, model = (
        coupling.couple(uneven, **given, reserve="aggregate"),
        coupling.build_model(uneven, **given, reserve="aggregate"),
    )
    assert_matches_central(ds, coupling.clear_centrally(uneven, **given, reserve="aggregate"))
    assert ds.derated_dual.dims == ("area", "unit")
    assert (ds.derated_dual.notnull() == ((ds.area == ds.unit_area) & (ds.area != "B"))).all()
    assert coupling.audit(uneven, ds, **given).passed
    model.solve("highs", output_flag=False)
    theirs = model.constraints["derated_C"].dual
    assert theirs.min() < -1
    np.testing.assert_allclose(ds.derated_dual.sel(area="C", unit=theirs.unit), -theirs, atol=0.02)


def own_load(model, data):
    cap(model, data, float(data.demand_mw.sum()) + 50)


def test_in_a_series_the_function_sees_each_hours_data(monkeypatch, tmp_path):
    monkeypatch.setattr("coupling.batch.series.BATCH_ROWS", 2)
    net, hours = two_bus(400), pd.DataFrame({"load": [0.5, 1.0, 0.5]})
    given = {"constraints": {"A": own_load}, "checkpoint": tmp_path}
    ds = coupling.run_series(net, hours, **given)
    np.testing.assert_allclose(ds.p_mw.sel(unit="gen:0"), [150, 250, 150], atol=0.01)
    np.testing.assert_allclose(ds.cap_dual, [8, 10, 8], atol=0.01)
    xr.testing.assert_allclose(coupling.run_series(net, hours, **given), ds)
    with pytest.raises(coupling.InputError, match="differs in limits"):
        coupling.run_series(net, hours, **given | {"constraints": {"A": cap}})


def test_a_checkpoint_knows_the_quadratic_cost_that_a_function_added(tmp_path):
    def run(factor):
        def wear(model, data):
            p = model.variables["p"].sel(unit=data.unit)
            model.objective += (factor * p * p).sum()

        hours = pd.DataFrame({"load": [1.0]})
        return coupling.run_series(
            two_bus(400), hours, constraints={"A": wear}, checkpoint=tmp_path
        )

    run(0.01)
    with pytest.raises(coupling.InputError, match="differs in limits"):
        run(0.02)


def test_a_sweep_over_constraints():
    net, lists = (
        two_bus(400, reserve_b=150),
        [None, {"A": cap}, {"A": permits}, {"A": partial(cap, mw=-1)}],
    )
    ds = coupling.sweep(net, constraints=lists, reserve="aggregate")
    np.testing.assert_allclose(ds.cap_dual, [np.nan, 12, 3, np.nan], atol=0.02)
    np.testing.assert_allclose(ds.bought, [np.nan, np.nan, 112.5, np.nan], atol=0.02)
    assert "constraints that you gave for area A" in ds.reason.values[3]
    assert coupling.audit(net, ds.isel(constraints=2), constraints=lists[2]).passed


def test_unserved_load_is_no_unit_of_the_area():
    ds = coupling.couple(
        two_bus(50), constraints={"A": partial(cap, mw=100)}, value_of_lost_load=900
    )
    np.testing.assert_allclose([*ds.unserved_mw, ds.cap_dual], [50, 0, 900 - 14], atol=0.02)


def square(model, data):
    return model.variables["p"].sel(unit=data.unit) ** 2


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (
            lambda m, _: m.add_constraints(m.variables["p"].sum() <= 900),
            "'p' of gen:1, which another",
        ),
        (lambda m, _: m.add_objective(m.variables["p"].sum(), overwrite=True), "another area"),
        (lambda m, _: m.add_constraints(m.variables["angle"].sum() <= 1), "Use the flows"),
        (lambda m, _: m.add_variables(0, 3, name="n", integer=True), "integer .* 'n'"),
        (lambda m, _: m.add_variables(name="on", binary=True), "integer .* 'on'"),
        (lambda m, d: m.add_objective(-square(m, d).sum(), overwrite=True), "not convex"),
        (
            lambda m, _: m.add_objective(
                m.add_variables(name="a") * m.add_variables(name="b"), True
            ),
            "product",
        ),
        (lambda m, _: m.variables["p"].update(upper=5), "change a variable"),
        (lambda m, _: m.add_variables(0, 1, name="price"), "'price' .* taken"),
        (
            lambda m, d: m.add_constraints(m.variables["p"].where(False).sum() >= 5),
            "no variable",
        ),
    ],
)
def test_what_a_function_may_not_do(function, message):
    with pytest.raises(coupling.InputError, match=f"constraints of area A .*{message}"):
        coupling.couple(two_bus(400), constraints={"A": function})


def test_a_convex_square_is_a_cost_like_any_other():
    def dearer(model, data):
        model.objective += 0.02 * square(model, data).sum()

    net = two_bus(400)
    ds = coupling.couple(net, constraints={"A": dearer})
    np.testing.assert_allclose(ds.p_mw, [250, 250], atol=0.05)
    assert coupling.audit(net, ds, constraints={"A": dearer}).passed


def test_constraints_must_be_those_of_the_run():
    net = two_bus(400)
    ds = coupling.couple(net, constraints={"A": cap})
    for analyse in (coupling.settle, coupling.audit):
        with pytest.raises(coupling.InputError, match="Pass the constraints"):
            analyse(net, ds)
    for given, message in (({"X": cap}, "no such area"), (cap, "must map"), ({"A": 3}, "must map")):
        with pytest.raises(coupling.InputError, match=message):
            coupling.couple(net, constraints=given)
    with pytest.raises(coupling.InputError, match="black box"):
        coupling.couple(net, constraints={"A": cap}, markets={"A": print})
    assert coupling.stress_test(net, ds, samples=10).shortfall_probability.max() == 0
