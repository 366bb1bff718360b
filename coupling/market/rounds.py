"""Markets cleared by rounds: each area's grid goes to its operator, and a coordinator leads.

Nothing here holds or solves a whole grid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from coupling.coordinator.choice import Method
from coupling.coordinator.coordinator import Coordinator, Doubt, give_up
from coupling.coordinator.exchange import Exchange, Log
from coupling.coordinator.loop import Agreement, Plan
from coupling.coordinator.paper import Paper
from coupling.coordinator.run import NoAgreement, Round
from coupling.errors import InfeasibleError, InputError, SolverError, warn
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.day_ahead import day_ahead_market, without_contingencies
from coupling.model.relaxation import unsecured
from coupling.operator.operator import AreaResult
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.shortage import Relaxation, Shortage
from coupling.solver.program import Unbounded
from coupling.transport.cluster import Cluster
from coupling.transport.local import LocalOperators

if TYPE_CHECKING:
    from coupling.transport.workers import WorkerOperators

#: Gives why a market is infeasible, or None if it isn't.
Explain = Callable[[], InfeasibleError | None]


@dataclass(frozen=True)
class Hosting:
    """Where the operators run, and who follows them. `pulse` is called often while they work."""

    cluster: Cluster | None = None
    threads: bool = True
    pulse: Callable[[], None] = lambda: None
    watch: Callable[[Round], None] = lambda _: None  # of the intraday market
    log: Log | None = None

    def log_of(self, market: str) -> Log | None:
        log = self.log
        return log and (lambda entry: log({"market": market, **entry}))


@dataclass(frozen=True)
class Coupled:
    """A market's end: what the coordinator knows, and what each area does."""

    agreement: Agreement
    areas: list[AreaResult]

    def as_start(self, boundary: Boundary) -> Start:
        """The start of a later market on this boundary, which has no relayed flows yet."""
        entries, final = slice(len(boundary.labels)), self.agreement.final
        schedule, price = final.sides.mean(axis=0)[entries], final.price[entries]
        return Start(schedule, schedule, price, np.stack([boundary.by_tie(price)[0]] * 2))


@dataclass(frozen=True)
class CoupledDayAhead:
    secure: Coupled
    unsecured: Coupled  # the same, unless there are contingencies
    rounds: int


def _no_explanation() -> None:
    return None


class Rounds:
    """The operators of one network, kept from one market to the next."""

    def __init__(self, areas: Array, method: Method, hosting: Hosting) -> None:
        self._areas: list[Any] = areas.tolist()
        self._method, self._hosting, self.black_boxes = method, hosting, method.factories(areas)

    @cached_property
    def _operators(self) -> LocalOperators | WorkerOperators:
        hosting = self._hosting
        if hosting.cluster is None:
            return LocalOperators(self.black_boxes, hosting.threads, hosting.pulse)
        from coupling.transport.workers import WorkerOperators  # distributed is slow to import

        return WorkerOperators(hosting.cluster, self._areas, self.black_boxes, hosting.pulse)

    def close(self) -> None:
        if "_operators" in vars(self):
            self._operators.close()

    def _coordinator(self, areas: list[Grid], boundary: Boundary, market: str) -> Coordinator:
        self._operators.load(areas)
        exchange = Exchange(self._operators, self._areas, self._hosting.log_of(market))
        return Coordinator(boundary, exchange, areas[0].is_secured)

    def day_ahead(self, areas: list[Grid], boundary: Boundary) -> CoupledDayAhead:
        """A secure market is first cleared without outages, to find those that may bind."""
        markets = [day_ahead_market(area) for area in areas]
        unsecured_market = self._day_ahead(
            [unsecured(market) for market in markets], boundary, None
        )
        rounds = 1 + len(unsecured_market.agreement.rounds)  # the opening quotes are a round too
        if not areas[0].is_secured:
            return CoupledDayAhead(unsecured_market, unsecured_market, rounds)
        likely = [
            replace(market, day_ahead_flow_mw=result.outcome.flow_mw)
            for market, result in zip(markets, unsecured_market.areas, strict=True)
        ]
        secure = self._day_ahead(likely, boundary, unsecured_market.as_start(boundary))
        return CoupledDayAhead(secure, unsecured_market, rounds + len(secure.agreement.rounds))

    def _day_ahead(self, areas: list[Grid], boundary: Boundary, start: Start | None) -> Coupled:
        coordinator, plan = self._coordinator(areas, boundary, "day-ahead"), self._side_plan
        coupled = self._clear_or_explain(coordinator, plan, start, None)
        if not (final := coupled.agreement.final).converged:
            raise SolverError(
                f"The day-ahead market did not converge in {plan.max_rounds} rounds: the areas "
                f"differ by {final.mismatch_mw:.3g} MW. Raise max_rounds, or try another mechanism."
            )
        return coupled

    @property
    def _side_plan(self) -> Plan:
        mechanism = self._method.side_mechanism
        return Plan(mechanism, max(mechanism.default_rounds, self._method.max_rounds or 0))

    def intraday(
        self, areas: list[Grid], boundary: Boundary, start: Start, explain: Explain | None = None
    ) -> Coupled:
        """Unless `explain` is given, the areas find out by rounds why a market is infeasible."""
        assert self._method.options
        plan = Plan(self._method.options, self._method.rounds, self._hosting.watch)
        if any(self.black_boxes):  # their limits can't be relaxed
            explain = _no_explanation
        return self._clear_or_explain(
            self._coordinator(areas, boundary, "intraday"), plan, start, explain
        )

    def optimum(
        self, areas: list[Grid], boundary: Boundary, start: Start, purpose: str
    ) -> Coupled | None:
        """Clear a market that only an analysis needs. None if it is infeasible."""
        plan = replace(self._side_plan, on_doubt=give_up)
        try:
            agreement = self._coordinator(areas, boundary, purpose).clear(plan, start)
        except InfeasibleError:
            return None
        if not agreement.final.converged:
            warn(f"The market {purpose} did not converge, so what depends on it is NaN.")
            return None
        return Coupled(agreement, self._operators.results())

    def costs_without_contingencies(
        self, areas: list[Grid], boundary: Boundary, start: Start
    ) -> Array:
        """By period, and then by area. NaN if there is no such schedule."""
        markets = [without_contingencies(area) for area in areas]
        if (coupled := self.optimum(markets, boundary, start, "without contingencies")) is None:
            return np.full(len(areas) * areas[0].period_count, np.nan)
        return np.ravel([result.outcome.cost for result in coupled.areas], order="F")

    def shortage(
        self, areas: list[Grid], boundary: Boundary, start: Start, relaxation: Relaxation
    ) -> Shortage | None:
        coordinator = self._coordinator(areas, boundary, "relaxed")
        return coordinator.shortage(self._method.side_mechanism, start, relaxation)

    def _clear_or_explain(
        self, coordinator: Coordinator, plan: Plan, start: Start | None, explain: Explain | None
    ) -> Coupled:
        """Clear a market, or raise the error that says who is short."""
        side_mechanism = self._method.side_mechanism
        relaxed_start = start or coordinator.flat_start()
        infeasibility = cache(
            explain or (lambda: coordinator.explanation(side_mechanism, relaxed_start))
        )

        def raise_if_infeasible() -> None:
            if error := infeasibility():
                raise error

        try:
            start = start or coordinator.opening_start()
            try:  # the areas can't be asked who is short in the middle of a run
                agreement = coordinator.clear(
                    replace(plan, on_doubt=raise_if_infeasible if explain else give_up), start
                )
            except Doubt:
                raise_if_infeasible()
                agreement = coordinator.clear(plan, start)
        except NoAgreement as refusal:
            raise self._refusal(refusal, infeasibility(), plan) from None
        except Unbounded:
            raise InputError(
                "An area's cost falls without limit. Give its units min_p_mw and max_p_mw, and any "
                "variables or market of your own their bounds."
            ) from None
        coupled = Coupled(agreement, self._operators.results())
        if not agreement.final.is_agreed:  # the paper's rule has no test, and others may stop first
            raise_if_infeasible()
        return coupled

    def _refusal(
        self, refusal: NoAgreement, error: InfeasibleError | None, plan: Plan
    ) -> Exception:
        """A mechanism has found that the areas can't agree, and `error` says who is short."""
        if error:
            error.args = (f"{error} {refusal}",) if not error.overload_mw else error.args
            return error
        if any(self.black_boxes):
            return InfeasibleError(f"{refusal} Relax the areas' own constraints.")
        if isinstance(plan.mechanism, Paper):
            return InfeasibleError(
                f"{refusal} The market itself is feasible: use mechanism='offers'."
            )
        return SolverError(
            f"{refusal} Yet the market is feasible, if only just. Try another mechanism or start."
        )
