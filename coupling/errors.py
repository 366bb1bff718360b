"""The package's errors and warnings, and helpers that word their messages."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from coupling.progress import set_aside


class CouplingError(Exception):
    """The base of every error that this package raises."""


@dataclass(frozen=True)
class Fault:
    """One thing wrong with the input: where it is, what it is, and what to do about it."""

    table: str
    index: tuple[Any, ...]
    field: str
    problem: str
    remedy: str

    def __str__(self) -> str:
        place = f"{self.table} {listed(self.index)}".strip()
        field = f", {self.field}" if self.field else ""
        return f"{place}{field}: {self.problem}. {self.remedy}."


class InputError(CouplingError, ValueError):
    """A net, file or setting that can't be used. `faults` holds each fault found in a net."""

    def __init__(self, message: str, faults: Sequence[Fault] = ()) -> None:
        super().__init__(message)
        self.faults = tuple(faults)


class InfeasibleError(CouplingError):
    """No schedule meets the constraints.

    `shortfall_mw` maps each short area to its missing MW, and `surplus_mw` each area that can't
    get rid of its least output to the MW too many. Of linked periods they give each area's worst,
    and `by_period` maps each (time, area) to what it lacks, or as a negative has too much.
    `overload_mw` maps each (outage, branch) that can't be made secure to its least overload.
    `unmet_call_mw` maps each call that options can't cover to the MW that it misses at worst.
    """

    def __init__(
        self,
        message: str,
        shortfall_mw: Mapping[Any, float] | None = None,
        surplus_mw: Mapping[Any, float] | None = None,
        by_period: Mapping[tuple[Any, Any], float] | None = None,
    ) -> None:
        super().__init__(message)
        self.shortfall_mw, self.surplus_mw = dict(shortfall_mw or {}), dict(surplus_mw or {})
        self.by_period = dict(by_period or {})
        self.overload_mw: dict[tuple[str, str], float] = {}
        self.unmet_call_mw: dict[str, float] = {}


class SolverError(CouplingError):
    """No solver reached an answer that passes its checks."""


class WorkerError(CouplingError):
    """A process that a run depends on is gone: one of Dask's, an operator or the coordinator."""


class CouplingWarning(UserWarning):
    """The result stands, but rests on something that deserves a look."""


class ResultWarning(CouplingWarning):
    """A warning that the result also keeps in `warnings`, so that its summary shows it."""


class NotConvergedWarning(CouplingWarning):
    """The rounds ended before their stop rule was met: at `max_rounds`, or on a silent operator."""


def warn(message: str, kind: type[CouplingWarning] = CouplingWarning) -> None:
    """Warn, at the user's own line that called into this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_back:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in (__package__, "contextlib"):
            break
        level, frame = level + 1, frame.f_back
    with set_aside():
        warnings.warn(message, kind, stacklevel=level)


class Faults:
    """Collects faults, so that one error reports them all, and notes of what is only doubtful."""

    def __init__(self, source: str = "") -> None:
        """`source` says whose input it is, where there are several."""
        self._source = source
        self.recorded: list[Fault] = []
        self.notes: list[str] = []

    def note(self, sentence: str) -> None:
        if (sentence := " ".join(sentence.split())) not in self.notes:
            self.notes.append(sentence)

    def add(self, table: str, index: Iterable[Any], field: str, problem: str, remedy: str) -> None:
        """Record a fault of the given rows. With no rows there is no fault."""
        rows = tuple(row.item() if hasattr(row, "item") else row for row in index)
        fault = Fault(table, rows, field, problem, remedy)
        if rows and fault not in self.recorded:
            self.recorded.append(fault)

    def raise_if_any(self) -> None:
        if len(self.recorded) == 1:
            prefix = f"{self._source}: " if self._source else ""
            raise InputError(prefix + str(self.recorded[0]), self.recorded)
        if self.recorded:
            lines = "".join(f"\n- {fault}" for fault in self.recorded)
            raise InputError(
                f"{self._source or 'The input'} has {len(self.recorded)} faults:{lines}",
                self.recorded,
            )


def listed(items: Iterable[Any], most: int = 10) -> str:
    """The items as a phrase for a message, cut short when there are many."""
    words = [str(item) for item in items]
    ending = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + ending


def shown(value: Any) -> str:
    """A value for a message: as Python prints it if that is short, and else by its type."""
    text = repr(value)
    return text if len(text) <= 80 and "\n" not in text else f"a {type(value).__name__}"
