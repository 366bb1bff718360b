"""The designs' figures, gathered period by period, and joined into one dataset."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np
import xarray as xr

from coupling.comparison.evaluation import Evaluation, Figures
from coupling.comparison.rules import Rules
from coupling.errors import CouplingError, InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.pairs import AFTER
from coupling.labelled import Array, total_by
from coupling.results.schema import SCHEMA, to_dataset, variable
from coupling.tolerances import SOLVER_ACCURACY

_PLANNED = (
    *("cost", "area_cost", "market_cost", "export_mw", "final_export_mw", "zonal_price"),
    *("market_congestion_rent", "redispatch_mw", "countertrade_mw", "area_unserved_mw"),
    *("p_mw", "tie_flow_mw"),
)
_REALISED = (
    *("realised_cost", "realised_unserved_mw", "realised_countertrade_mw", "curtailed_mw"),
    "reserve_shortfall_mw",
)
_BALANCED = ("realised_surplus_mw", "realised_area_cost", "realised_tie_flow_mw")
#: What a design starts from. These lie along `design` only if the designs may differ in them.
_START = ("day_ahead_cost", "day_ahead_export_mw", "required_reserve_mw")
_DOMAIN_BY_PERIOD = ("ram_mw", "shadow_price", "market_flow_mw")
_FINDINGS = "findings"  # an attribute of a batch: by design and kind, the first of each as JSON


class FigureTable:
    """A batch's figures, for the rows from `first_row`. What is never recorded stays NaN."""

    def __init__(
        self, net: Grid, rules: Rules, row_count: int, has_actual: bool, first_row: int = 0
    ) -> None:
        self._labels, self._row_count, self._first_row = list(rules.designs), row_count, first_row
        elements = {
            "area": net.area,
            "unit": net.unit[~net.is_lost_load],
            "tie": net.branch[net.is_tie],
        }
        self._coords = elements | {"design": np.array(self._labels, object)}

        def blank(name: str, *leading: int) -> Array:
            sizes = (len(elements[dim]) for dim in SCHEMA[name].dims.split())
            return np.full((*leading, *sizes), np.nan)

        names = _PLANNED + _REALISED * has_actual + ("on",) * bool(net.committable.any())
        names += _BALANCED * (has_actual and rules.has_real_time)
        names += (*_START, "area_demand_mw")
        self._common_names = (*_START * rules.has_common_start, "area_demand_mw")
        shape = len(self._labels), row_count
        self._by_design = {name: blank(name, *shape) for name in names}  # (design, row, ...)
        self._by_design |= {name: np.full(shape, "", object) for name in ("status", "reason")}
        self._domains: dict[str, dict[str, Array]] = {}  # by design and variable
        self._findings: dict[str, dict[str, str]] = {}  # by design and kind
        self._net_notes = net.notes

    def record_start(self, labels: Sequence[str], row: int, grid: Grid) -> None:
        """What these designs start from, given one period's grid."""
        figures = {
            "day_ahead_cost": grid.day_ahead_area_cost.sum(keepdims=True),
            "day_ahead_export_mw": grid.exports_mw(grid.day_ahead_flow_mw)[None],
            "required_reserve_mw": grid.required_reserve_mw[None],
            "area_demand_mw": total_by(grid.area_index, grid.demand_mw, len(grid.area))[None],
        }
        for label in labels:
            self.record_figures(label, row, 1, figures)

    def record_finding(self, label: str, kind: str, sentence: str) -> None:
        """Only the first of each kind is kept."""
        self._findings.setdefault(label, {}).setdefault(kind, sentence)

    def record_control(self, control: FigureTable) -> None:
        """Take the costs from the table of the same designs on the day-ahead forecast."""
        self._by_design["control_cost"] = control._by_design["cost"]
        statuses, reasons = (control._by_design[name] for name in ("status", "reason"))
        for design, row in zip(*np.nonzero(statuses != "ok"), strict=True):
            sentence = f"The control is not ok in some period. {reasons[design, row]}"
            self.record_finding(self._labels[design], "control", sentence)

    def record_figures(self, label: str, row: int, count: int, figures: Figures) -> None:
        """The figures of a market's first `count` periods, which begin at this row."""
        cells = self._labels.index(label), self._rows(row, count)
        for name, values in figures.items():
            self._by_design[name][cells] = values if isinstance(values, str) else values[:count]

    def record_evaluation(
        self, label: str, row: int, count: int, evaluation: Evaluation, remarks: Sequence[str] = ()
    ) -> None:
        notes = {note: note for note in evaluation.grid.notes if note not in self._net_notes}
        for kind, sentence in (notes | evaluation.findings).items():
            self.record_finding(label, kind, sentence)
        market = evaluation.market
        status = {
            "status": "not_converged" if market.why_not_converged else "ok",
            "reason": " ".join([market.why_not_converged, *remarks]).strip(),
        }
        self.record_figures(label, row, count, status | evaluation.figures)
        if market.domain:
            self._record_domain(label, row, count, market.domain)

    def record_failure(
        self, label: str, row: int, count: int, error: CouplingError, prefix: str = ""
    ) -> None:
        status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
        self.record_figures(label, row, count, {"status": status, "reason": f"{prefix}{error}"})

    def dataset(self, is_timed: bool = True) -> xr.Dataset:
        """The table as a dataset, whose `time` has no labels yet."""
        by_design = {
            name: variable(name, values, ("design", "time"))
            for name, values in self._by_design.items()
            if name not in self._common_names
        }
        common = {
            name: variable(name, np.fmax.reduce(self._by_design[name]), ("time",))
            for name in self._common_names
        }
        ds = to_dataset(self._coords, {}).assign(by_design | common)
        domains = [
            self._domain(label, is_timed) for label in self._labels if label in self._domains
        ]
        ds = ds.merge(xr.concat(domains, "domain", join="outer"), join="exact") if domains else ds
        ds = ds.assign_attrs({_FINDINGS: json.dumps(self._findings)})
        return ds if is_timed else ds.isel(time=0)

    def _rows(self, row: int, count: int) -> slice:
        return slice(row - self._first_row, row - self._first_row + count)

    def _record_domain(self, label: str, row: int, count: int, domain: dict[str, Array]) -> None:
        if label not in self._domains:
            self._domains[label] = domain | {
                name: np.full((self._row_count, *domain[name].shape[1:]), np.nan)
                for name in _DOMAIN_BY_PERIOD
            }
        for name in _DOMAIN_BY_PERIOD:
            self._domains[label][name][self._rows(row, count)] = domain[name][:count]

    def _domain(self, label: str, is_timed: bool) -> xr.Dataset:
        """A design's flow-based domain. Along `time`, an outage is kept only if it ever binds."""
        domain = self._domains[label]
        coords = {
            "domain": np.array([label], object),
            "element": domain["element"],
            "direction": np.array(["forward", "backward"], object),
            "area": self._coords["area"],
        }
        ds = to_dataset(coords | {"zonal_ptdf": domain["zonal_ptdf"][None]}, {})
        ds = ds.assign(
            {name: variable(name, domain[name][:, None], ("time",)) for name in _DOMAIN_BY_PERIOD}
        )
        is_outage = np.array([AFTER in element for element in domain["element"]], bool)
        ever_binds = (domain["shadow_price"] > 0).any(axis=(0, 2))
        return ds.isel(element=~(is_outage & is_timed) | ever_binds)


def findings_of(batches: Sequence[xr.Dataset], requested: Collection[str]) -> list[str]:
    """The first finding of each kind. One that only the other designs have names its design."""
    by_design: dict[str, dict[str, str]] = {}
    for batch in batches:
        for label, by_kind in json.loads(batch.attrs.get(_FINDINGS, "{}")).items():
            by_design[label] = by_kind | by_design.get(label, {})
    by_kind = by_design.get("_central", {}) | by_design.get("coupled", {})
    for label, findings in by_design.items():
        if (name := label.removeprefix("_")) in requested:
            by_kind |= {
                kind: f"Under {name}: {text}"
                for kind, text in findings.items()
                if kind not in by_kind
            }
    return list(by_kind.values())


def concatenated(batches: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join batches along `time`. A batch may have other elements than the rest, or no domain."""
    names = dict.fromkeys(name for batch in batches for name in batch.data_vars if name in SCHEMA)
    joined = {}
    for name in names:
        present = [batch[name] for batch in batches if name in batch]
        if "time" not in present[0].dims:
            joined[name] = reduce(xr.DataArray.combine_first, present)
            continue
        blank = present[0].isel(time=0) * np.nan if len(present) < len(batches) else present[0]
        parts = [
            batch[name] if name in batch else blank.expand_dims(time=batch.sizes["time"])
            for batch in batches
        ]
        joined[name] = xr.concat(parts, "time", join="outer").assign_attrs(present[0].attrs)
    return xr.Dataset(joined)


def with_totals(ds: xr.Dataset) -> xr.Dataset:
    """The last two designs are no trade and the benchmark, against which the rest are measured.

    Totals and shares are over the periods in which every design has a result.
    """
    attainable = xr.DataArray(ds["market_cost"].variable[-2] - ds["cost"].variable[-1])
    is_timed = "time" in ds.dims
    final_cost = ds.get("realised_cost", ds["cost"])
    has_any_result = final_cost.notnull().any("time") if is_timed else final_cost.notnull()
    is_compared = (final_cost.notnull() | ~has_any_result).all("design")

    def total(values: xr.DataArray) -> xr.DataArray:
        if not is_timed:
            return values
        return (
            (values * ds["duration_h"])
            .where(is_compared, 0.0)
            .sum("time", skipna=False)
            .where(is_compared.any())
        )

    gain, benchmark_cost = total(attainable), total(ds["cost"].isel(design=-1, drop=True))
    share = 1 - (total(ds["cost"]) - benchmark_cost) / gain.where(
        gain > SOLVER_ACCURACY * abs(benchmark_cost)
    )
    totals = {"attainable_gain": attainable, "gain_share": share}
    if is_timed:
        totals |= {"total_cost": total(ds["cost"]), "is_compared": is_compared}
    if is_timed and "control_cost" in ds:
        totals["total_control_cost"] = total(ds["control_cost"])
    if "realised_cost" in ds:
        is_short = (ds["reserve_shortfall_mw"] > 0).where(ds["reserve_shortfall_mw"].notnull())
        totals |= {
            "total_realised_cost": total(ds["realised_cost"]),
            "unserved_mwh": total(ds["realised_unserved_mw"]),
            "curtailed_mwh": total(ds["curtailed_mw"]),
            "shortfall_frequency": total(is_short) / total(xr.ones_like(ds["duration_h"])),
        }
    return ds.assign(
        {
            name: array.drop_attrs(deep=False).assign_attrs(
                units=SCHEMA[name].units, long_name=SCHEMA[name].long_name
            )
            for name, array in totals.items()
        }
    )
