"""An area's operator. It holds that area's data, replies to requests, and keeps its own result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.call_rows import CallRows
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.call_limits import pieces_at_ties
from coupling.model.calls import has_free_room
from coupling.model.commitment import committed
from coupling.model.compiled import Compiled
from coupling.model.day_ahead import day_ahead_market, without_contingencies
from coupling.model.keeping import holds_more, with_reward, with_schedule_of
from coupling.model.limits import beyond_limits
from coupling.model.moving import Moves, replied
from coupling.model.one_way import BareOutcome, cleared_one_way
from coupling.model.outcome import Outcome
from coupling.model.relaxation import unsecured, with_own_reserve, without_trade
from coupling.model.shortage import circumstances, shortage
from coupling.model.watching import Watcher
from coupling.operator.area_model import AreaModel
from coupling.operator.bidding import Bidder, History
from coupling.operator.black_box import BlackBoxMarket
from coupling.operator.branching import Brancher, has_few_states
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.choices import Choices
from coupling.operator.committing import RelaxedModel
from coupling.operator.market import AreaMarket
from coupling.operator.opening import nearest_power_of_two, opening
from coupling.operator.outages import Screener
from coupling.operator.paper import PaperModel
from coupling.operator.result import AreaResult
from coupling.operator.settling import Step, changes, tie_ends
from coupling.operator.sketching import sketch
from coupling.operator.variants import Variants
from coupling.protocol.markets import MarketName, Take
from coupling.protocol.messages import Reply, Request
from coupling.protocol.newton import Direct, Linearise
from coupling.protocol.outages import (
    Admittance,
    Describe,
    Equivalent,
    FindMargins,
    FindThreats,
    MakeRows,
    Needs,
    Relay,
    Relayed,
    Screen,
    Shifts,
)
from coupling.protocol.rounds import Adopt, Ask, Close, Closing, Open, Opening, Probe, Vary
from coupling.protocol.settlement import AskChanges, AskGain, AskTieEnds, Hold, TieEnds
from coupling.protocol.shortage import AskCircumstances, Shortage
from coupling.protocol.terms import MarketFactory, Terms
from coupling.protocol.trials import OF_A_TRIAL, AskNeeded, Needed, SetCalls, TryCalls
from coupling.protocol.turns import (
    AskBid,
    AskFew,
    AskSketch,
    Bid,
    Commit,
    Keep,
    Recall,
    Relax,
    Sketch,
    Split,
    Turn,
)


class _Closed(NamedTuple):
    """A market as its run has left it."""

    grid: Grid
    result: AreaResult


class Operator:
    """`built` is the area's model, if that is compiled already. A black box takes its place in the
    intraday market.
    """

    _brancher: Brancher | None  # of a search that has opened
    _closed: _Closed  # the last run
    _before_reward: _Closed | None  # the run that one which rewards energy may improve on

    def __init__(
        self,
        black_box: MarketFactory | None = None,
        built: Compiled | None = None,
    ) -> None:
        self._black_box, self._built = black_box, built
        self._markets: dict[object, AreaMarket] = {}  # kept from one market to the next
        self._choices = Choices(black_box is not None, built)

    def load(self, area: Grid) -> None:
        """Take other data on the area's network. `results` then fills, market by market."""
        self._loaded, self.results = area, dict[MarketName, AreaResult]()
        self._held: Outcome | None = None
        self._watcher: Watcher | None = None
        self._choices = Choices(self._black_box is not None, self._built)
        self._take(Take("intraday"))

    def reply(self, request: Request[Reply]) -> Reply:
        if isinstance(request, OF_A_TRIAL):
            assert self._watcher
            return replied(request, self._watcher, self._moves)
        handlers: dict[type, Callable[[Any], Any]] = {
            Take: self._take,
            Vary: self._vary,
            Adopt: self._adopt,
            Open: self._open,
            Ask: lambda ask: self._bidder.quote(ask),
            Probe: lambda probe: self._bidder.offer(probe),
            Linearise: lambda request: self._bidder.linearise(request),
            Direct: lambda request: self._bidder.direct(request),
            Close: self._close,
            Describe: self._describe,
            Admittance: lambda admittance: self._screener.connect(admittance),
            Screen: self._screen,
            FindMargins: lambda shifts: self._screening.margins(shifts),
            FindThreats: lambda margins: self._screening.threats(margins),
            MakeRows: self._make_rows,
            Relay: self._relay,
            AskNeeded: self._needed,
            SetCalls: self._set_calls,
            TryCalls: self._try_calls,
            Relax: self._relax,
            Keep: self._keep,
            Recall: lambda recall: self._choose(self._choices.kept[recall.number]),
            AskSketch: self._sketch,
            Commit: self._commit,
            AskFew: lambda _: not self._choices.are_open(self._grid) or has_few_states(self._grid),
            AskBid: self._bid,
            Split: self._split,
            AskCircumstances: lambda _: circumstances(self._taken),
            Hold: self._hold,
            AskTieEnds: self._tie_ends,
            AskGain: lambda ask: self._step.saving + ask.payment,
            AskChanges: lambda ask: changes(self._loaded, ask.flows, self._step),
        }
        return handlers[type(request)](request)

    def _take(self, request: Take) -> None:
        self._name = request.market
        self._taken = self._grid = self._choices.applied_to(self._name, self._grid_of(request))
        self._variants, self._before_reward = Variants(self._grid), None
        self._history = History()
        self._moves: Moves | None = None  # of the last run's trial

    def _grid_of(self, request: Take) -> Grid:
        area = self._loaded
        match request.market:
            case "day-ahead" if area.is_secured:  # the outages that may bind are found from these
                likely_mw = self.results["unsecured day-ahead"].outcome.flow_mw
                return replace(
                    day_ahead_market(area, request.holds_options), day_ahead_flow_mw=likely_mw
                )
            case "day-ahead" | "unsecured day-ahead":
                return unsecured(day_ahead_market(area, request.holds_options))
            case "without contingencies":
                return without_contingencies(area)
            case "own reserve":
                return with_own_reserve(area)
            case "without trade":
                return self._choices.decided_alone(without_trade(area, request.short_mw))
        return area

    def _relax(self, request: Relax) -> bool:
        self._choices.is_relaxed, self._history = request.is_relaxed, History()
        return self._choices.are_open(self._taken)

    def _keep(self, request: Keep) -> None:
        self._choices.kept[request.number] = self._taken.on

    def _choose(self, on: Array) -> None:
        if self._choices.are_open(self._taken):
            self._choices.choose(self._name, on)
            self._taken, self._grid = committed(self._taken, on), committed(self._grid, on)

    def _sketch(self, request: AskSketch) -> Sketch | None:
        return sketch(self._market_in_use(), request.terms, request.price_steps)

    def _commit(self, request: Commit) -> Turn | None:
        if request.outlook is None:
            return None
        last, market = self._choices.of(self._name), self.market(self._grid, is_relaxed=True)
        assert isinstance(market, BuiltInMarket) and isinstance(market.model, RelaxedModel)
        if (found := market.model.take_turn(request, last)) is None:
            self._choose(self._choices.decided_alone(self._grid).on)
            return None
        on, turn = found
        self._choose(on)
        terms = replace(request.asked.terms, target=turn.boundary)
        return replace(turn, sketch=self._sketch(replace(request.asked, terms=terms)))

    def _bid(self, request: AskBid) -> Bid | None:
        self._brancher = self._brancher or Brancher(self.market(self._grid, is_relaxed=True))
        return self._brancher.bid(request)

    def _split(self, request: Split) -> float:
        assert self._brancher
        share, self._choices.kept[request.number] = self._brancher.split(request)
        return share

    def _market_in_use(self, as_in_the_paper: bool = False) -> AreaMarket:
        is_relaxed = self._choices.is_relaxed and self._choices.are_open(self._grid)
        return self.market(self._grid, as_in_the_paper, is_relaxed)

    def _vary(self, request: Vary) -> None:
        first = (self._before_reward or self._closed) if request.rewards_energy else None
        self._grid = self._variants.of(self._taken, request, first and first.result.outcome)
        self._before_reward, self._history = first, History(solves=self._history.solves)

    def _adopt(self, request: Adopt) -> None:
        first, self._before_reward = self._before_reward, None
        assert first
        kept = self._closed if request.is_better else first
        self._history = replace(first.result.history, solves=self._history.solves)
        self._grid = replace(kept.grid, extensions=first.grid.extensions)
        self._closed = kept._replace(result=replace(kept.result, history=self._history))
        self.results[self._name] = self._closed.result

    def _open(self, request: Open) -> Opening:
        """New rows of security make a run open again, perhaps on a longer boundary."""
        market, self._moves = self._market_in_use(request.as_in_the_paper), None
        self._bidder, self._brancher = Bidder(market, self._history), None
        return opening(market.grid, self._bidder.groups)

    def market(
        self, grid: Grid, as_in_the_paper: bool = False, is_relaxed: bool = False
    ) -> AreaMarket:
        black_box = self._black_box if grid.has_schedule else None
        model_type = PaperModel if as_in_the_paper else RelaxedModel if is_relaxed else AreaModel
        kind = black_box is None, model_type, grid.relaxation and grid.relaxation.kind
        if kind in self._markets:
            self._markets[kind].update(grid)
        elif black_box:
            self._markets[kind] = BlackBoxMarket(grid, black_box)
        else:
            self._markets[kind] = BuiltInMarket(model_type(grid, self._built))
        return self._markets[kind]

    def _close(self, request: Close) -> Closing:
        market, final = self._bidder.market, self._bidder.awarded(request.award, request.terms)
        outcome = market.outcome(final.schedule, final.duals)
        boundary = market.boundary(final.schedule)
        _fit_to_the_neighbours(outcome, market, boundary, request)
        if self._moves and outcome.cover:
            self._moves.put_into(outcome.cover)
        grid, first, cost = self._grid, self._before_reward, market.cost(final.schedule)
        is_relaxed = self._choices.is_relaxed  # so that it only gives a bound
        counterflow = None if is_relaxed else self._variants.counterflow(grid, outcome)
        del self._bidder  # and its offers
        if grid.relaxation:
            return Closing(cost, counterflow, shortage=_shortage(market, final.schedule, outcome))
        if first:
            outcome = with_schedule_of(first.grid, first.result.outcome, outcome)
        worst = self._screener.worst() if grid.is_secured else None
        result = AreaResult(outcome, self._history, boundary, grid.relayed, worst)
        self._closed = _Closed(grid, result)
        if first:
            has_more = holds_more(grid, outcome, first.result.outcome)
            return Closing(float(outcome.cost.sum()), counterflow, has_stored_more=has_more)
        self.results[self._name] = result
        if is_relaxed and grid.is_secured == self._loaded.is_secured:
            self.results["relaxed"] = result
        could_store_more = not is_relaxed and with_reward(grid, outcome) is not None
        return Closing(cost, counterflow, could_store_more)

    def _describe(self, _: Describe) -> Equivalent:
        self._screener = Screener(self._grid)
        return self._screener.equivalent()

    def _screen(self, request: Screen) -> Shifts:
        if request.of_calls:
            assert self._moves
            self._screening = self._screener.of_calls(self._moves.cases.period)
            return self._screening.shifts(self._moves.flow_mw)
        self._screening = self._screener
        if request.award is None:
            return self._screener.shifts(np.nan_to_num(self._grid.day_ahead_flow_mw))
        response = self._bidder.awarded(request.award)
        outcome = self._bidder.market.outcome(response.schedule, response.duals)
        return self._screener.shifts(outcome.flow_mw)

    def _make_rows(self, request: MakeRows) -> Needs:
        needs = self._screening.needs(request.threats)
        if self._watcher and self._screening is not self._screener:
            self._watcher.object_to_outages(self._screening.pairs)
        return needs

    def _relay(self, request: Relay) -> Relayed:
        relayed = self._screener.relay(request)
        screened = self._screener.grid
        self._grid = replace(self._grid, pairs=screened.pairs, relayed=screened.relayed)
        return relayed

    def _needed(self, _: AskNeeded) -> Needed:
        grid, piece = self._grid, pieces_at_ties(self._grid)
        self._watcher = self._watcher or Watcher(self._loaded)
        piece[piece >= 0] = np.unique(piece[piece >= 0], return_inverse=True)[1]
        return Needed(
            grid.need_mw[..., 0], has_free_room(grid), bool(grid.committable.any()), piece
        )

    def _set_calls(self, request: SetCalls) -> None:
        assert self._watcher
        grid, (call, tie) = self._grid, request.closed
        kept = CallRows.of(self._watcher.limits, request.rows)
        kept = replace(kept, entry=request.entry, entries=request.entries, signs=request.signs)
        closed = (*grid.closed_in_calls, *zip(call, grid.branch[grid.is_tie][tie], strict=True))
        self._grid = replace(
            grid, given_calls=request.calls, call_rows=kept, closed_in_calls=closed
        )

    def _try_calls(self, request: TryCalls) -> float:
        market, response = self._bidder.market, self._bidder.awarded(request.award)
        assert isinstance(market, BuiltInMarket) and self._watcher
        outcome = market.outcome(response.schedule, response.duals)
        outcome = market.model.with_states(outcome, response.schedule)
        self._moves = Moves(market.grid, outcome, self._watcher, request.call, request.period)
        return nearest_power_of_two(market.grid.rounding_mw)

    def on_boundary(self, area: Grid, held: Array) -> Outcome | None:
        """The area's best schedule on this boundary, if it can keep that."""
        zero, no_toll = np.zeros(len(held)), np.zeros(area.is_tie.sum())
        terms, flows = Terms(zero, held, zero, held, held, no_toll, no_toll), held[: len(no_toll)]

        def clear(one_way: Grid) -> BareOutcome:
            market, is_tie = self.market(one_way), one_way.is_tie
            limits = one_way.min_flow_mw[is_tie], one_way.max_flow_mw[is_tie]
            is_closed = beyond_limits(flows, *limits, one_way.typical_mw).any()
            if is_closed or (response := market.solve(terms)) is None:
                raise InfeasibleError("The area can't keep this boundary.")
            return BareOutcome(market.outcome(response.schedule, response.duals))

        try:
            return cleared_one_way(self._choices.decided_alone(area, held), clear).best.outcome
        except InfeasibleError:
            return None

    def _hold(self, request: Hold) -> bool:
        self._held = self.on_boundary(self._loaded, request.boundary)
        return self._held is not None

    def _tie_ends(self, request: AskTieEnds) -> TieEnds:
        """The result "without trade" may be a `Hold`'s, or a market that counts from itself."""
        area, result = self._loaded, self.results[request.market]
        if request.baseline is None:
            held = self._held or replace(Outcome.unknown(area), flow_mw=area.day_ahead_flow_mw)
            self.results["without trade"] = AreaResult(held, History(), np.zeros(0))
        elif request.baseline == request.market:
            self.results["without trade"] = result
        self._step = Step(self.results[request.baseline or "without trade"].outcome, result.outcome)
        return tie_ends(area, result, self._step)


def _fit_to_the_neighbours(
    outcome: Outcome, market: AreaMarket, boundary: Array, agreed: Close
) -> None:
    """Put the agreed flows on the ties, and shift each piece's angles to meet its neighbours'."""
    grid, groups = market.grid, market.groups
    outcome.flow_mw[grid.is_tie] = agreed.tie_flow_mw
    behind = (agreed.border_angle - boundary[len(groups) : 2 * len(groups)]) / grid.angle_scale
    for group in np.unique(groups[groups >= 0]):
        outcome.angle_rad[grid.pieces == group] += behind[groups == group].mean()


def _shortage(market: AreaMarket, schedule: Array, outcome: Outcome) -> Shortage | None:
    if not (market.grid.relaxation and isinstance(market, BuiltInMarket)):
        return None
    return shortage(market.grid, market.model.compiled, schedule, outcome.cover)
