"""What trading flexibility is worth on RTS-GMLC: day-ahead, intraday and in real time.

    pip install ".[rts-gmlc]"
    python studies/rts_gmlc.py [--full] [--workers N] [--out FOLDER]

By default it runs a small version. An interrupted run resumes. It writes one NetCDF file, from
which `gmlc_findings.py` makes the tables and the figure.
The data are by DOE, NREL and the Alliance.
"""

import argparse
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr
from distributed import Client, as_completed
from gmlc_days import Days
from gmlc_findings import present
from gmlc_plan import (
    BEYOND,
    BY_ROUNDS,
    CANDIDATES,
    COMMON_RESERVE,
    FULL,
    REFERENCES,
    SHORTER_LIMITS_S,
    SMALL,
    TIME_LIMIT_S,
    Plan,
)
from gmlc_runs import VALUE_OF_LOST_LOAD, Run, by_day

import coupling
from coupling import Variant

#: Gives each run's figures by day, in the order of the runs.
Execute = Callable[[list[Run]], list[xr.Dataset]]


class Choice(NamedTuple):
    setting: str
    variant: Variant


def study(plan: Plan, execute: Execute) -> xr.Dataset:
    """Choose the settings, and then judge them on other days."""
    chosen = {
        design: Choice(*next(iter(settings.items())))
        for candidates in CANDIDATES.values()
        for design, settings in candidates.items()
    }
    tuning = list[xr.DataArray]()
    for question in ("reserve", "energy") if plan.tuning else ():  # the second needs the first's
        tuning += _tune(plan, question, chosen, execute)
    runs = list(_runs(plan, chosen))
    results = execute(runs)
    parts = [ds.expand_dims(case=[run.case]) for run, ds in zip(runs, results, strict=True)]
    ds = xr.merge([*parts, *tuning], join="outer", compat="no_conflicts")
    question_of = {design: question for question in CANDIDATES for design in CANDIDATES[question]}
    ds = ds.reindex(design=list(dict.fromkeys([*question_of, *ds["design"].values.tolist()])))
    designs = ds["design"].values
    ds = ds.assign_coords(
        question=("design", [question_of.get(design, "") for design in designs]),
        setting=(
            "design",
            [chosen[design].setting if design in chosen else "" for design in designs],
        ),
    )
    warnings = dict.fromkeys(line for part in results for line in part.warnings.splitlines())
    attributes = {"value_of_lost_load": VALUE_OF_LOST_LOAD, "commitment_gap": plan.gap}
    return ds.drop_attrs(deep=False).assign_attrs(
        attributes, warnings="\n".join(warnings), schema_version=1
    )


def _tune(
    plan: Plan, question: str, chosen: dict[str, Choice], execute: Execute
) -> list[xr.DataArray]:
    """Put each design's setting of the least realised cost in `chosen`. Gives all the costs."""
    untried = {name: tried for name, tried in CANDIDATES[question].items() if len(tried) > 1}
    least, all_costs = dict.fromkeys(untried, math.inf), []
    for case in (f"tuning {question}", f"tuning {question} further"):
        if not untried:
            break
        variants = {
            f"{design}: {setting}": variant
            for design, settings in untried.items()
            for setting, variant in settings.items()
        }
        # Every run has the common reserve's design. A risk that it tries anyway shares its work.
        common = [*untried.get(COMMON_RESERVE, {}).values(), chosen[COMMON_RESERVE].variant]
        risk, days = common[0].risk, plan.tuning_days[question]
        runs = [Run(case, day, days, variants, risk, plan.gap) for day in plan.tuning]
        costs = xr.concat([ds["realised_cost"] for ds in execute(runs)], "day")
        all_costs.append(costs.rename("tuning_cost").rename(design="candidate", day="tuning_day"))
        totals = costs.sum("day", skipna=False)  # so that one which fails on some day isn't chosen
        for design, settings in untried.items():
            for setting, variant in settings.items():
                if (total := float(totals.sel(design=f"{design}: {setting}"))) < least[design]:
                    least[design], chosen[design] = total, Choice(setting, variant)
        winners = ((design, chosen[design].setting) for design in untried)
        untried = {winner[0]: BEYOND[winner] for winner in winners if winner in BEYOND}
    return all_costs


def _runs(plan: Plan, chosen: dict[str, Choice]) -> Iterator[Run]:
    """One run has the designs of both questions, so that they share what they can."""
    designs = {design: choice.variant for design, choice in chosen.items()}
    risk, designs[COMMON_RESERVE] = designs[COMMON_RESERVE].risk, designs[REFERENCES["energy"]]

    def one_day(case: str, day: pd.Timestamp) -> Run:
        limit_s = SHORTER_LIMITS_S.get(day, TIME_LIMIT_S)
        return Run(case, day, 1, designs, risk, plan.gap, time_limit_s=limit_s)

    for day in plan.judged:
        yield replace(one_day("judged", day), days=plan.judged_days, has_control=True)
    for day in plan.other_seed:
        yield replace(one_day("other seed", day), days=plan.judged_days, seed=1)
    for day in plan.other_ties:
        for factor in plan.tie_factors:
            yield replace(one_day(f"ties x {factor:g}", day), tie_factor=factor)
    both_ways = dict[str, Variant]()
    for name in REFERENCES.values():
        by_rounds = replace(designs[name], design="coupled")
        both_ways |= {name: designs[name], name + BY_ROUNDS: by_rounds}
    for day in plan.by_rounds:
        yield Run("rounds", day, 1, both_ways, risk, plan.gap)


def execute_on(client: Client, data: Days, folder: Path, runs: list[Run]) -> list[xr.Dataset]:
    """The longest runs go first."""
    futures = {
        client.submit(by_day, run, data, folder, priority=run.days, pure=False): run for run in runs
    }
    for count, future in enumerate(as_completed(futures, raise_errors=True), 1):
        print(f"{count} of {len(runs)}: {futures[future].name}: {future.status}", flush=True)
    return client.gather(list(futures))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--full", action="store_true", help="a week of each season, and the checks")
    parser.add_argument("--data", default="rts-gmlc", help="your own copy of the folder")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster of your own")
    parser.add_argument("--out", type=Path, default=Path("output"))
    options = parser.parse_args()
    name, plan = ("rts_gmlc", FULL) if options.full else ("rts_gmlc_small", SMALL)
    (folder := options.out.resolve() / f"{name}.runs").mkdir(parents=True, exist_ok=True)
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        Client(options.scheduler)
        if options.scheduler
        else Client(n_workers=options.workers, **local)
    ) as client:
        ds = study(plan, partial(execute_on, client, Days(options.data), folder))
    coupling.save_result(ds, path := options.out / f"{name}.nc")
    present(path)


if __name__ == "__main__":
    main()
