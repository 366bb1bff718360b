"""The study's tables and figure, made from its NetCDF file alone.

python studies/gmlc_findings.py output/rts_gmlc.nc
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from gmlc_plan import REFERENCES
from gmlc_statistics import Estimate, estimate

import coupling

_OTHER_PRICES = (1_000.0, 30_000.0)  # of lost load
_TITLES = {"energy": "Ways to trade energy", "reserve": "Ways to hold reserve"}
Table = Iterator[list[str]]


def differences(ds: xr.Dataset, question: str) -> xr.Dataset:
    """Each other design's figures less the reference's, on the same day and in the same case."""
    designs, reference = ds.sel(design=ds["question"] == question), REFERENCES[question]
    by_design = designs[[name for name in designs if "design" in designs[name].dims]]
    return by_design.drop_sel(design=reference) - by_design.sel(design=reference, drop=True)


def judged(more: xr.DataArray) -> Estimate:
    """From one design's differences, by case and day."""
    again = more.sel(case="other seed").to_series() if "other seed" in more["case"] else None
    has_again = again is not None and again.notnull().any()
    return estimate(more.sel(case="judged").to_series(), again if has_again else None)


def _shown(more: xr.DataArray, unit: float = 1000.0) -> str:
    found = judged(more / unit)
    text = f"{found.mean:z,.1f} ± {found.half:,.1f}"
    return f"**{text}**" if found.is_finding else text


def _results(ds: xr.Dataset, question: str) -> Table:
    more, has_control = differences(ds, question), question == "energy"
    headings = ["Design", "Setting", "Cost", "Noise", "Lost load", "Curtailed", "Starts"]
    yield headings + ["On the forecast", "In the control"] * has_control
    for design, row in _by_design(more):
        noise = judged(row["realised_cost"] / 1000).noise
        yield [
            design,
            row["setting"].item(),
            _shown(row["realised_cost"]),
            f"{noise:,.1f}" if noise else "",
            *(_shown(row[name], 1) for name in ("lost_load_mwh", "curtailed_mwh", "starts")),
            *(_shown(row[name]) for name in ("cost", "control_cost") * has_control),
        ]


def _by_design(more: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    return ((design, more.sel(design=design)) for design in more["design"].values.tolist())


def _gains(ds: xr.Dataset, question: str) -> Table:
    yield ["In place of", *(f"Area {area}" for area in ds["area"].values)]
    for design, row in _by_design(differences(ds, question)):
        yield [design, *(_shown(row["area_net_cost"].sel(area=area)) for area in ds["area"].values)]


def _by_price(ds: xr.Dataset, question: str) -> Table:
    """The same schedules, with lost load and surplus at other prices."""
    prices = sorted([*_OTHER_PRICES, ds.attrs["value_of_lost_load"]])
    yield ["Design", *(f"{price:,.0f} $/MWh" for price in prices)]
    for design, row in _by_design(differences(ds, question)):
        unmet_mwh = row["lost_load_mwh"] + row["surplus_mwh"]
        changes = (price - ds.attrs["value_of_lost_load"] for price in prices)
        yield [design, *(_shown(row["realised_cost"] + change * unmet_mwh) for change in changes)]


def _by_ties(ds: xr.Dataset, question: str) -> Table:
    """Means over the days that every capacity has, which are too few for intervals."""
    if cases := [case for case in ds["case"].values.tolist() if case.startswith("ties")]:
        more = differences(ds, question)["realised_cost"].sel(case=["judged", *cases])
        more = more.sel(day=more.sel(case=cases).notnull().any(["case", "design"]))
        yield ["Design", "ties x 1", *cases]
        for design, means in (more.mean("day", skipna=False) / 1000).to_pandas().T.iterrows():
            yield [design, *(f"{mean:z,.1f}" for mean in means)]


def _sentences(ds: xr.Dataset, question: str) -> Iterator[str]:
    designs = ds.sel(case="judged", design=ds["question"] == question)
    mean = (
        designs.drop_dims("tuning_day", errors="ignore")
        .mean("day")
        .sel(design=REFERENCES[question])
    )
    short = ", ".join(f"{hours / 0.24:.1f}" for hours in mean["hours_short"].values)
    name = f"{REFERENCES[question]} {mean['setting'].item()}".strip()
    yield (
        f"{name}: {mean['realised_cost']:,.0f} $, "
        f"{mean['lost_load_mwh']:,.1f} MWh lost, {mean['curtailed_mwh']:,.0f} MWh curtailed and "
        f"{mean['starts']:.1f} starts a day. The areas' errors exceed their reserve in {short} % "
        "of the hours."
    )
    yield f"Hours that are not ok, in all designs: {designs['hours_not_ok'].sum():.0f}."
    if question == "energy" and "rounds" in ds["case"]:
        costs = ds["cost"].sel(case="rounds")
        more = (costs.sel(design="Ours by rounds") / costs.sel(design="Ours") - 1).dropna("day")
        shares = ", ".join(f"{100 * share:+.3f} %" for share in more.values)
        yield f"By rounds, the sampled days cost {shares} against the central solve."


def report(ds: xr.Dataset) -> Iterator[str]:
    """In Markdown."""
    yield (
        "Each figure is a design's mean a day less the reference's, in 1,000 $, MWh or starts, "
        f"with its 95 % interval, over {ds.sizes['day']} days. Bold is beyond that and the noise."
    )
    for question, title in _TITLES.items():
        yield f"## {title}"
        yield " ".join(_sentences(ds, question))
        for caption, table in (
            ("", _results),
            (f"Each area's gain from {REFERENCES[question]}:", _gains),
            ("The cost by the price of lost load:", _by_price),
            ("The cost by the ties' capacity:", _by_ties),
        ):
            if rows := list(table(ds, question)):
                rows.insert(1, ["---"] * len(rows[0]))
                yield f"{caption}\n\n".lstrip() + "\n".join(
                    f"| {' | '.join(row)} |" for row in rows
                )


def draw(ds: xr.Dataset, path: Path) -> None:
    figure, axes = plt.subplots(2, figsize=(8, 5.5), layout="constrained")
    for ax, (question, title) in zip(axes, _TITLES.items(), strict=True):
        more = dict(_by_design(differences(ds, question) / 1000))
        found = [judged(row["realised_cost"]) for row in more.values()]
        (mean, half, _), rows = np.transpose(found), -np.arange(len(found))
        colours = ["#0072b2" if each.is_finding else "#b8bec6" for each in found]
        ax.barh(rows, mean, 0.6, xerr=half, color=colours)
        if question == "energy":
            control = [judged(row["control_cost"]).mean for row in more.values()]
            ax.plot(control, rows, "o", mfc="white", mec="black", label="with no news")
            ax.legend(frameon=False)
        ax.axvline(0, color="black", lw=0.8)
        ax.set_yticks(rows, list(more))
        ax.set_xlabel(rf"realised cost above {REFERENCES[question].lower()}, 1,000 \$ a day")
        ax.set_title(title, loc="left", fontweight="bold")
        ax.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Lines are 95 % intervals. A grey bar is no finding.", fontsize="small")
    figure.savefig(path, dpi=110)


def present(path: Path) -> None:
    """Print the tables, and put the figure beside the file."""
    ds = coupling.load_result(path)
    print("\n\n".join(report(ds)))
    draw(ds, path.with_suffix(".png"))


if __name__ == "__main__":
    present(Path(sys.argv[1]))
