"""The study of RTS-GMLC, on a small grid that is laid out like it."""

import importlib
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from small_gmlc import write_folder

import coupling

ROOT = Path(__file__).parents[2]
DAYS = pd.date_range("2020-01-01", periods=5)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "studies")
    return importlib.import_module


def committable_folder(folder, calm_from=None):
    path = write_folder(folder, calm_from, days=9) / "SourceData" / "gen.csv"
    times = {"Min Up Time Hr": 2, "Min Down Time Hr": 2, "Start Heat Cold MBTU": 20}
    costs = {"Non Fuel Start Cost $": 0, "Non Fuel Shutdown Cost $": 0}
    pd.read_csv(path).assign(**times, **costs).to_csv(path, index=False)
    return str(folder)


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_intervals_allow_for_related_days(script, correlation):
    """Four weeks of differences whose true mean is 0."""
    estimate, random = script("gmlc_statistics").estimate, np.random.default_rng(0)
    days = DAYS[0] + pd.to_timedelta((91 * np.arange(4)[:, None] + np.arange(7)).ravel(), "D")
    series = lfilter([1], [1, -correlation], random.normal(size=(400, 4, 30)))[..., -7:]
    found = [estimate(pd.Series(values.ravel(), days)).is_finding for values in series]
    assert 0.01 < np.mean(found) < 0.08


def test_a_difference_within_the_noise_is_no_finding(script):
    estimate, by_day = script("gmlc_statistics").estimate, pd.Series([1, 1.1, 0.9, 1, 1], DAYS)
    assert estimate(by_day, by_day[:3] + 0.01).is_finding
    noisy = estimate(by_day, by_day[:3] + np.array([3, -3, 3]))
    assert noisy.noise == pytest.approx(3.182 * (4.5 / 5) ** 0.5, rel=1e-3) and not noisy.is_finding


def test_a_setting_that_wins_at_the_end_of_its_range_is_tried_beyond(script):
    """On made-up costs: a risk is best at 0.05, and a share at 0.5."""
    command, runs = script("rts_gmlc"), []

    def made_up(label):
        name, _, value = label.rpartition("=")
        return abs(float(value) - (0.05 if name.endswith("risk") else 0.5))

    def execute(batch):
        runs.extend(batch)
        costs = [pd.DataFrame({k: made_up(k) for k in run.designs}, [run.first]) for run in batch]
        return [
            xr.Dataset({"realised_cost": xr.DataArray(c, dims=("day", "design"))}) for c in costs
        ]

    chosen = {"Own, coupled": command.Choice("", coupling.Variant(risk=0.5))}
    for question in ("reserve", "energy"):
        command._tune(command.FULL, question, chosen, execute)
    settings = {design: choice.setting for design, choice in chosen.items()}
    assert settings["Own, coupled"] == "risk=0.05" and settings["NTC"] == "share=0.5"
    assert settings["Traded options"] == "risk=0.005"
    assert not any(run.case == "tuning energy further" for run in runs)
    assert {run.risk for run in runs if run.case == "tuning energy"} == {0.05}
    judged = {day + pd.Timedelta(days=k) for day in command.FULL.judged for k in range(7)}
    assert not judged & {run.first + pd.Timedelta(days=k) for run in runs for k in range(run.days)}


@pytest.fixture
def published():
    return coupling.load_result(ROOT / "studies" / "rts_gmlc.nc")


def test_the_published_file_has_every_run_of_the_full_plan(script, published):
    command = script("rts_gmlc")
    chosen = {
        design: command.Choice("", coupling.Variant())
        for designs in command.CANDIDATES.values()
        for design in designs
    }
    for run in command._runs(command.FULL, chosen):
        days = pd.date_range(run.first, periods=run.days)
        figures = published.sel(case=run.case, day=days, design=list(run.designs))
        assert figures.realised_cost.notnull().all() and not figures.hours_not_ok.any(), run.name


def test_the_tables_are_those_of_the_published_file(script, published):
    tables = "\n\n".join(script("gmlc_findings").report(published))
    assert (ROOT / "docs" / "rts-gmlc-tables.md").read_text().endswith(f"\n\n{tables}\n")


@pytest.mark.parametrize("page", ["README.md", "docs/rts-gmlc.md"])
def test_the_headline_is_that_of_the_published_file(script, published, page):
    differences = script("gmlc_differences")
    fuel = differences.cost_at(0.0, published, published)
    own, traded = (fuel.sel(design=name) for name in ("Own, coupled", "Traded options"))
    saving = differences.judged(100 * (own - traded) / own.sel(case="judged").mean().item())
    assert saving.is_finding and f"{saving:.1f} %" in (ROOT / page).read_text()


@pytest.mark.slow
def test_changing_the_future_leaves_every_earlier_decision(script, tmp_path):
    """The wind drops at noon. The window from 14:00 closes at 13:00, and is the first to know."""
    runs, found = script("gmlc_runs"), []
    designs = {
        "ntc": coupling.Variant("ntc"),
        "options": coupling.Variant("central", reserve="options"),
    }
    run = runs.Run("", DAYS[3], 1, designs, 0.1, 0.0)
    for name, calm_from in (("as it was", None), ("calm", "2020-01-04 12:00")):
        data = script("gmlc_days").Days(committable_folder(tmp_path / name, calm_from), 4, 1)
        found.append(runs.compared(run, data))
    before, calm = found
    timed = [name for name in before if "time" in before[name].dims]
    xr.testing.assert_identical(*(ds[timed].isel(time=slice(12)) for ds in found))
    xr.testing.assert_identical(before.p_mw[:, :14], calm.p_mw[:, :14])
    assert (before.realised_cost[:, 12] != calm.realised_cost[:, 12]).all()
    assert (before.cost[:, 14] != calm.cost[:, 14]).all()


@pytest.mark.slow
def test_the_study_chooses_judges_and_resumes(script, tmp_path, monkeypatch, capsys):
    command, day = script("rts_gmlc"), [pd.Timestamp("2020-01-07")]
    plan = replace(command.SMALL, judged=day, other_seed=day, other_ties=day, by_rounds=day)
    plan = replace(plan, tie_factors=(0.5,))
    plan = replace(
        plan, tuning=[pd.Timestamp("2020-01-06")], tuning_days={"reserve": 1, "energy": 1}
    )
    for question, kept in (
        ("energy", "Flow-based, Ours"),
        ("reserve", "Own, coupled; Traded options"),
    ):
        fewer = {
            name: tried for name, tried in command.CANDIDATES[question].items() if name in kept
        }
        for name, tried in fewer.items() if question == "reserve" else ():  # days are few here
            variant = next(iter(tried.values()))
            fewer[name] = {f"risk={risk}": replace(variant, risk=risk) for risk in (0.05, 0.2)}
        monkeypatch.setitem(command.CANDIDATES, question, fewer)
    days, folder = command.Days, committable_folder(tmp_path / "data")
    monkeypatch.setattr(command, "SMALL", plan)
    monkeypatch.setattr(command, "Days", lambda source: days(source, 6, 6))
    monkeypatch.setattr(sys, "argv", ["", "--data", folder, "--out", str(tmp_path)])
    command.main()
    printed, ds = capsys.readouterr().out, coupling.load_result(tmp_path / "rts_gmlc_small.nc")
    assert "| Own, coupled | risk=" in printed and (tmp_path / "rts_gmlc_small.png").exists()

    tried = ds.tuning_cost.sum("tuning_day").to_series().filter(like="Traded options")
    assert tried.idxmin() == f"Traded options: {ds.setting.sel(design='Traded options').item()}"
    judged = ds.sel(case="judged", design=ds.question != "")
    assert judged.realised_cost.notnull().all() and not judged.hours_not_ok.any()
    np.testing.assert_allclose(judged.area_net_cost.sum("area"), judged.realised_cost, rtol=1e-6)
    both_ways = ds.cost.sel(case="rounds", day=day[0], design=["Ours", "Ours by rounds"])
    assert both_ways[1] == pytest.approx(both_ways[0].item(), rel=0.02)

    (tmp_path / "rts_gmlc_small.runs" / "judged, 01-07" / "batch-000001.nc").unlink()
    command.main()
    xr.testing.assert_identical(coupling.load_result(tmp_path / "rts_gmlc_small.nc"), ds)
