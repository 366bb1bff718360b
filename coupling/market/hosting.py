"""The operators that a run hosts: in this process, or on Dask workers.

Nothing here holds or solves a whole grid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import TYPE_CHECKING, Any

import numpy as np

from coupling.coordinator.exchange import Log
from coupling.coordinator.run import Round
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.operator.result import AreaResult
from coupling.progress import report
from coupling.protocol.markets import MarketName
from coupling.protocol.messages import Reply, Request
from coupling.protocol.terms import MarketFactory
from coupling.transport.cluster import Cluster
from coupling.transport.local import LocalOperators

if TYPE_CHECKING:
    from coupling.transport.workers import WorkerOperators


def rounds_shown(callback: Callable[[int, float], None] | None = None) -> Callable[[Round], None]:
    """What tells the progress line of each round, and a user's function of its number too."""
    in_all, in_this_run = count(1), 0

    def watch(result: Round) -> None:
        nonlocal in_this_run
        if callback:
            callback(next(in_all), result.mismatch_mw)
        in_this_run = 0 if result.converged else in_this_run + 1
        if in_this_run:
            report(f"round {in_this_run + 1}, mismatch {result.mismatch_mw:.3g} MW")

    return watch


@dataclass(frozen=True)
class Hosting:
    """Where the operators run, and who follows them."""

    cluster: Cluster | None = None
    uses_helpers: bool = True  # see `transport/helpers.py`
    watch: Callable[[Round], None] = field(default_factory=rounds_shown)  # of the intraday market
    log: Log | None = None


class HostedOperators:
    """A `Transport`. The operators start on first use, and are kept from one market to the next."""

    def __init__(
        self, areas: list[Any], black_boxes: list[MarketFactory | None], hosting: Hosting
    ) -> None:
        self._areas, self._black_boxes, self._hosting = areas, black_boxes, hosting

    @cached_property
    def _operators(self) -> LocalOperators | WorkerOperators:
        hosting = self._hosting
        if hosting.cluster is None:
            return LocalOperators(self._black_boxes, hosting.uses_helpers)
        from coupling.transport.workers import WorkerOperators  # distributed is slow to import

        return WorkerOperators(hosting.cluster, self._areas, self._black_boxes)

    def load(self, areas: list[Grid]) -> None:
        """Hand each operator its area's grid, from which it makes the next markets."""
        self._operators.load(areas)

    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        return self._operators.deliver(requests)

    def results(self, market: MarketName) -> list[AreaResult]:
        return self._operators.results(market)

    def costs(self, market: MarketName) -> Array:
        """By period, and then by area."""
        return np.ravel([result.outcome.cost for result in self.results(market)], order="F")

    def close(self) -> None:
        if "_operators" in vars(self):
            self._operators.close()
