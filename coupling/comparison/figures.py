"""The designs' figures, gathered period by period, and joined into one dataset."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from coupling.comparison.judging import Figures, Verdict
from coupling.comparison.rules import Rules
from coupling.errors import CouplingError, InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.pairs import AFTER
from coupling.labelled import total_by
from coupling.model.boundary import ties_of
from coupling.results.dataset import exports_mw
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
_SHARED = ("day_ahead_cost", "day_ahead_export_mw", "required_reserve_mw", "area_demand_mw")
_OF_A_DOMAIN = ("ram_mw", "shadow_price", "market_flow_mw")
_FINDINGS = "findings"  # an attribute of a batch: by design and kind, the first of each as JSON


class Sheet:
    """For the rows from `start`. What is never entered stays NaN."""

    def __init__(
        self, net: Grid, rules: Rules, rows: int, has_actual: bool, start: int = 0
    ) -> None:
        self._labels, self._rows, self._start = list(rules.designs), rows, start
        own = {"area": net.area, "unit": net.unit[~net.is_lost_load], "tie": net.branch[net.is_tie]}
        self._coords = own | {"design": np.array(self._labels, object)}

        def blank(name: str, *leading: int) -> Any:
            return np.full(
                (*leading, *(len(own[dim]) for dim in SCHEMA[name].dims.split())), np.nan
            )

        names, shape = _PLANNED + _REALISED * has_actual, (len(self._labels), rows)
        self._by_design = {name: blank(name, *shape) for name in names}
        self._by_design |= {name: np.full(shape, "", object) for name in ("status", "reason")}
        self._shared = {name: blank(name, rows) for name in _SHARED}
        self._domains: dict[str, dict[str, Any]] = {}
        self._notes, self._findings = net.notes, dict[str, dict[str, str]]()

    def describe(self, row: int, n: Grid) -> None:
        """What all designs have in common, from one period's grid."""
        export = exports_mw(n, ties_of(n), n.day_ahead_flow_mw)
        demand = total_by(n.area_index, n.demand_mw, len(n.area))
        values = n.day_ahead_area_cost.sum(), export, n.required_reserve_mw, demand
        for name, own in zip(_SHARED, values, strict=True):
            self._shared[name][row - self._start] = own

    def put(self, label: str, row: int, count: int, figures: Figures) -> None:
        at = self._labels.index(label), slice(row - self._start, row - self._start + count)
        for name, values in figures.items():
            self._by_design[name][at] = values if isinstance(values, str) else values[:count]

    def enter(
        self, label: str, row: int, count: int, verdict: Verdict, remarks: Sequence[str] = ()
    ) -> None:
        notes = [note for note in verdict.grid.notes if note not in self._notes]
        for kind, sentence in (dict(zip(notes, notes, strict=True)) | verdict.findings).items():
            self._findings.setdefault(label, {}).setdefault(kind, sentence)
        doubt, domain = verdict.proposal.doubt, verdict.proposal.domain
        status = {
            "status": "not_converged" if doubt else "ok",
            "reason": " ".join([doubt, *remarks]).strip(),
        }
        self.put(label, row, count, status | verdict.figures)
        if domain and label not in self._domains:
            blanks = {k: np.full((self._rows, *domain[k].shape[1:]), np.nan) for k in _OF_A_DOMAIN}
            self._domains[label] = domain | blanks
        for name in _OF_A_DOMAIN if domain else ():
            self._domains[label][name][row - self._start :][:count] = domain[name][:count]

    def fail(self, label: str, row: int, count: int, error: CouplingError, when: str = "") -> None:
        status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
        self.put(label, row, count, {"status": status, "reason": f"{when}{error}"})

    def dataset(self, is_timed: bool = True) -> xr.Dataset:
        """Its `time` has no labels yet. Along it, only those outages are kept that ever bind."""
        ds = to_dataset(self._coords, {}).assign(
            {name: variable(name, own, ("design", "time")) for name, own in self._by_design.items()}
            | {name: variable(name, own, ("time",)) for name, own in self._shared.items()}
        )
        domains = [
            self._domain(label, is_timed) for label in self._labels if label in self._domains
        ]
        ds = ds.merge(xr.concat(domains, "domain", join="outer"), join="exact") if domains else ds
        ds = ds.assign_attrs({_FINDINGS: json.dumps(self._findings)})
        return ds if is_timed else ds.isel(time=0)

    def _domain(self, label: str, is_timed: bool) -> xr.Dataset:
        own = self._domains[label]
        coords = {"domain": np.array([label], object), "element": own["element"]}
        coords |= {
            "direction": np.array(["forward", "backward"], object),
            "area": self._coords["area"],
        }
        ds = to_dataset(coords | {"zonal_ptdf": own["zonal_ptdf"][None]}, {})
        ds = ds.assign(
            {name: variable(name, own[name][:, None], ("time",)) for name in _OF_A_DOMAIN}
        )
        is_outage = np.array([AFTER in element for element in own["element"]], bool)
        return ds.isel(element=~(is_outage & is_timed) | (own["shadow_price"] > 0).any(axis=(0, 2)))


def findings_of(batches: Sequence[xr.Dataset], asked: Collection[str]) -> list[str]:
    """The first finding of each kind. One that only rival designs have says whose it is."""
    first: dict[str, dict[str, str]] = {}
    for batch in batches:
        for label, by_kind in json.loads(batch.attrs.get(_FINDINGS, "{}")).items():
            first[label] = by_kind | first.get(label, {})
    by_kind = first.get("_central", {}) | first.get("coupled", {})
    for label, found in first.items():
        if (name := label.removeprefix("_")) in asked:
            by_kind |= {k: f"Under {name}: {text}" for k, text in found.items() if k not in by_kind}
    return list(by_kind.values())


def concatenated(batches: Sequence[xr.Dataset]) -> xr.Dataset:
    """A batch may have other elements than the rest, or no domain at all."""
    names = dict.fromkeys(name for own in batches for name in own.data_vars if name in SCHEMA)
    joined = {}
    for name in names:
        having = [own[name] for own in batches if name in own]
        if "time" not in having[0].dims:
            joined[name] = reduce(xr.DataArray.combine_first, having)
            continue
        blank = having[0].isel(time=0) * np.nan if len(having) < len(batches) else having[0]
        parts = [
            own[name] if name in own else blank.expand_dims(time=own.sizes["time"])
            for own in batches
        ]
        joined[name] = xr.concat(parts, "time", join="outer").assign_attrs(having[0].attrs)
    return xr.Dataset(joined)


def with_totals(ds: xr.Dataset) -> xr.Dataset:
    """The last two designs are no trade and the benchmark, against which the rest are measured.

    Totals and shares are over the periods in which every design has a result.
    """
    attainable = xr.DataArray(ds["market_cost"].variable[-2] - ds["cost"].variable[-1])
    is_timed = "time" in ds.dims
    last = ds.get("realised_cost", ds["cost"])
    has_any = last.notnull().any("time") if is_timed else last.notnull()
    counts = (last.notnull() | ~has_any).all("design")

    def total(values: xr.DataArray) -> xr.DataArray:
        if not is_timed:
            return values
        return (
            (values * ds["duration_h"])
            .where(counts, 0.0)
            .sum("time", skipna=False)
            .where(counts.any())
        )

    gain, best = total(attainable), total(ds["cost"].isel(design=-1, drop=True))
    share = 1 - (total(ds["cost"]) - best) / gain.where(gain > SOLVER_ACCURACY * abs(best))
    found = {"attainable_gain": attainable, "gain_share": share}
    if is_timed:
        found |= {"total_cost": total(ds["cost"]), "is_compared": counts}
    if "realised_cost" in ds:
        short = (ds["reserve_shortfall_mw"] > 0).where(ds["reserve_shortfall_mw"].notnull())
        found |= {
            "total_realised_cost": total(ds["realised_cost"]),
            "unserved_mwh": total(ds["realised_unserved_mw"]),
            "curtailed_mwh": total(ds["curtailed_mw"]),
            "shortfall_frequency": total(short) / total(xr.ones_like(ds["duration_h"])),
        }
    return ds.assign(
        {
            name: own.drop_attrs(deep=False).assign_attrs(
                units=SCHEMA[name].units, long_name=SCHEMA[name].long_name
            )
            for name, own in found.items()
        }
    )
