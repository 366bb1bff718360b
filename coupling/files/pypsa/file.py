"""A PyPSA file as its components, each with PyPSA's defaults filled in.

The file has a component's names as `<list>_i`, a static attribute as `<list>_<attribute>`, and a
series as `<list>_t_<attribute>`, for those members that have one. A default is left out.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.errors import Faults, InputError, listed
from coupling.labelled import Array, or_else

_SOLVER_NOISE = 1e-4  # in MW or MWh: by so much PyPSA's optimum may miss a capacity's limit
_MOST_NUMBERS = 200_000_000  # in one attribute of one component, over all snapshots
_CAPACITY = {"lines": "s_nom", "transformers": "s_nom", "stores": "e_nom"}  # or else p_nom


class Component:
    """One of PyPSA's lists, such as "generators". Arrays are by member, or (snapshot, member).

    Where no member has a series, that first axis has the length 1.
    """

    def __init__(self, ds: xr.Dataset, name: str, faults: Faults) -> None:
        self._ds, self.name, self.faults = ds, name, faults
        self.names = self._labels(f"{name}_i")
        self.is_active = self.flag("active", True)

    def __len__(self) -> int:
        return len(self.names)

    def _labels(self, variable: str) -> Array:
        return _as_text(self._ds[variable].values if variable in self._ds else np.zeros(0))

    def has(self, attribute: str) -> bool:
        return f"{self.name}_{attribute}" in self._ds

    def attributes(self) -> list[str]:
        """As they stand in the file, so a series has "t_" before its name."""
        prefix, variables = f"{self.name}_", map(str, self._ds.data_vars)
        return [name.removeprefix(prefix) for name in variables if name.startswith(prefix)]

    def text(self, attribute: str, default: str = "") -> Array:
        if not self.has(attribute):
            return np.full(len(self), default, object)
        return self._labels(f"{self.name}_{attribute}")

    def flag(self, attribute: str, default: bool = False) -> Array:
        texts = (text or str(default) for text in self.text(attribute))
        return np.array([text.lower() in ("true", "1", "1.0") for text in texts], bool)

    def static(self, attribute: str, default: float = 0.0) -> Array:
        """PyPSA too reads NaN as the default."""
        if not self.has(attribute):
            return np.full(len(self), default)
        given = self._ds[f"{self.name}_{attribute}"].values
        values = pd.to_numeric(given, errors="coerce")
        if given.dtype.kind in "OU":
            is_text = np.isnan(values) & ~np.isin(_as_text(given), ("", "nan"))
            self.refuse(is_text, attribute, "not a number", "Give one such as 1.5")
        return np.where(np.isnan(values), default, np.asarray(values, float))

    def series(self, attribute: str, default: float = 0.0) -> Array:
        static, variable = self.static(attribute, default), f"{self.name}_t_{attribute}"
        if variable not in self._ds or not self._ds[variable].size:
            return static[None]
        snapshots = self._ds.sizes["snapshots"]
        if snapshots * len(self) > _MOST_NUMBERS:
            raise InputError(
                f"{variable} is too large, with {snapshots:,} snapshots of {len(self):,} members. "
                "Save fewer snapshots."
            )
        member = pd.Index(self.names).get_indexer(self._labels(f"{variable}_i"))
        given = self._ds[variable].transpose("snapshots", ...).values[:, member >= 0]
        values = np.tile(static, (snapshots, 1))
        values[:, member[member >= 0]] = given
        if not np.isnan(default):
            is_missing = np.isnan(values).any(axis=0)
            self.refuse(is_missing, attribute, "its series has a gap (NaN)", "Fill that in")
            values = or_else(values, default)
        return values

    def constant(self, attribute: str, default: float = 0.0, where: Array | bool = True) -> Array:
        """An attribute that PyPSA lets change over time, and that is read only if it doesn't."""
        values = self.series(attribute, default)
        problem = "it changes over time, which is not read"
        self.refuse(varies(values) & where, attribute, problem, "Give it one value")
        return values[0]

    def is_extendable(self) -> Array:
        return self.flag(f"{_CAPACITY.get(self.name, 'p_nom')}_extendable")

    def capacity(self) -> Array:
        """`p_nom` or the like. An extendable one is fixed at the optimum of a solved network."""
        name = _CAPACITY.get(self.name, "p_nom")
        is_extendable, least = self.is_extendable(), self.static(f"{name}_min")
        settled = np.where(least == self.static(f"{name}_max", np.inf), least, np.nan)
        settled = or_else(self.static(f"{name}_set", np.nan), settled)
        if _is_solved(self._ds):
            settled = self._optimum(name, is_extendable)
        self.refuse(
            is_extendable & np.isnan(settled),
            f"{name}_extendable",
            "the network is not solved, and capacities are not optimised here",
            f"Solve it in PyPSA first, or set {name}_extendable to False",
        )
        capacity = np.where(is_extendable & ~np.isnan(settled), settled, self.static(name))
        return np.where(capacity > -_SOLVER_NOISE, capacity.clip(0), capacity)

    def _optimum(self, name: str, is_extendable: Array) -> Array:
        """A member that was added after the solve has an optimum of 0, as if it weren't built."""
        optimum, least = self.static(f"{name}_opt"), self.static(f"{name}_min")
        problem = f"it is below {name}_min, so the network has changed since it was solved"
        is_stale = is_extendable & (optimum < least - _SOLVER_NOISE * (1 + np.abs(least)))
        self.refuse(is_stale, f"{name}_opt", problem, "Solve it again in PyPSA")
        self.note(
            is_extendable & (optimum == 0) & (self.static(name) > 0),
            f"{{names}} is extendable, and is fixed at its {name}_opt of 0 in place of its {name}. "
            f"If it was added after the solve, solve again or set {name}_extendable to False.",
        )
        return optimum

    def buses(self, attribute: str) -> Array:
        """Each member's bus, by its position."""
        bus = pd.Index(self._labels("buses_i")).get_indexer(self.text(attribute))
        self.refuse(bus < 0, attribute, "no such bus", "Add the bus")
        return bus.clip(0)

    def refuse(self, members: Array | np.bool_, attribute: str, problem: str, remedy: str) -> None:
        """Record a fault of those of these members that are active."""
        names = map(repr, self.names[members & self.is_active])
        self.faults.add(self.name, names, attribute, problem, remedy)

    def note(self, members: Array, sentence: str) -> None:
        """Warn of those of these members that are active. They take the sentence's {names}."""
        if len(names := self.names[members & self.is_active]):
            self.faults.note(sentence.replace("{names}", listed(map(repr, names), 5)))


def varies(values: Array) -> Array:
    """By member, from values by (snapshot, member). NaN counts as a value like any other."""
    return ((values != values[0]) & ~(np.isnan(values) & np.isnan(values[0]))).any(axis=0)


def _is_solved(ds: xr.Dataset) -> bool:
    """An optimum of 0 is a default, so a solved file may lack a component's."""
    objectives = (ds.attrs.get(name) for name in ("network_objective", "network__objective"))
    return any(isinstance(value, float) and np.isfinite(value) for value in objectives) or any(
        str(name).endswith("_nom_opt") and bool((ds[name] > 0).any()) for name in ds.data_vars
    )


def _as_text(values: Array) -> Array:
    def text(value: Any) -> str:
        if isinstance(value, bytes):
            return value.decode(errors="replace")
        return "" if pd.isna(value) else str(value)

    return np.array([text(value) for value in values.tolist()], object)
