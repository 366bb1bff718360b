"""An area's operator. It holds that area's data, replies to requests, and keeps its own result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.commitment import committed
from coupling.model.compiled import Compiled
from coupling.model.day_ahead import day_ahead_market, without_contingencies
from coupling.model.keeping import holds_more, with_reward, with_schedule_of
from coupling.model.limits import beyond_limits
from coupling.model.one_way import BareOutcome, cleared_one_way
from coupling.model.outcome import Outcome
from coupling.model.relaxation import unsecured, with_own_reserve, without_trade
from coupling.model.shortage import circumstances, shortage
from coupling.operator.area_model import AreaModel
from coupling.operator.bidding import Bidder, History
from coupling.operator.black_box import BlackBoxMarket
from coupling.operator.branching import Brancher, has_few_states
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.call_market import CallMarket
from coupling.operator.choices import Choices
from coupling.operator.committing import RelaxedModel
from coupling.operator.market import AreaMarket
from coupling.operator.opening import opening
from coupling.operator.outages import Screener
from coupling.operator.paper import PaperModel
from coupling.operator.result import AreaResult
from coupling.operator.settling import Step, changes, tie_ends
from coupling.operator.sketching import sketch
from coupling.operator.trying import Sizing, Trial, needed
from coupling.operator.variants import Variants
from coupling.protocol.markets import MarketName, Take
from coupling.protocol.messages import Reply, Request
from coupling.protocol.outages import (
    Admittance,
    Describe,
    Equivalent,
    FindMargins,
    FindThreats,
    MakeRows,
    Relay,
    Relayed,
    Screen,
    Shifts,
)
from coupling.protocol.rounds import Adopt, Ask, Close, Closing, Open, Opening, Probe, Vary
from coupling.protocol.settlement import AskChanges, AskGain, AskTieEnds, Hold, TieEnds
from coupling.protocol.shortage import AskCircumstances, Shortage
from coupling.protocol.terms import MarketFactory, Terms
from coupling.protocol.trials import (
    AskNeeded,
    KeepAnswers,
    SearchCalls,
    SetCalls,
    SizeRoom,
    Tried,
    TryCalls,
)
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


class _Aside(NamedTuple):
    """A run on calls alone. The market's own run waits for its end."""

    bidder: Bidder[CallMarket]
    history: History
    purpose: Trial | Sizing


class _Closed(NamedTuple):
    """A market as its run has left it."""

    grid: Grid
    result: AreaResult
    sizing: Sizing | None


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
        self._choices = Choices(self._black_box is not None, self._built)
        self._take(Take("intraday"))

    def reply(self, request: Request[Reply]) -> Reply:
        handlers: dict[type, Callable[[Any], Any]] = {
            Take: self._take,
            Vary: self._vary,
            Adopt: self._adopt,
            Open: self._open,
            Ask: lambda ask: self._answering.quote(ask),
            Probe: lambda probe: self._answering.offer(probe),
            Close: self._close,
            Describe: self._describe,
            Admittance: lambda admittance: self._screener.connect(admittance),
            Screen: self._screen,
            FindMargins: lambda shifts: self._screener.margins(shifts),
            FindThreats: lambda margins: self._screener.threats(margins),
            MakeRows: lambda rows: self._screener.needs(rows.threats),
            Relay: self._relay,
            AskNeeded: lambda _: needed(self._grid),
            SetCalls: self._set_calls,
            TryCalls: self._try_calls,
            SearchCalls: self._search_calls,
            SizeRoom: self._size_room,
            KeepAnswers: self._keep_answers,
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
        self._trial: Trial | None = None
        self._aside: _Aside | None = None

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
        if aside := self._aside:
            return replace(opening(self._grid, aside.bidder.groups), price_level=1.0)
        market, self._trial = self._market_in_use(request.as_in_the_paper), None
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
        if self._trial and outcome.cover:
            self._trial.put_into(outcome.cover)
        grid, first, cost = self._grid, self._before_reward, market.cost(final.schedule)
        is_relaxed = self._choices.is_relaxed  # so that it only gives a bound
        counterflow = None if is_relaxed else self._variants.counterflow(grid, outcome)
        del self._bidder  # and its offers
        if grid.relaxation:
            return Closing(cost, counterflow, shortage=_shortage(market, final.schedule, outcome))
        if first:
            outcome = with_schedule_of(first.grid, first.result.outcome, outcome)
        worst, sizing = self._screener.worst() if grid.is_secured else None, None
        result = AreaResult(outcome, self._history, boundary, grid.relayed, worst)
        if outcome.cover and isinstance(market, BuiltInMarket):
            sizing = Sizing(grid, market.model.compiled, market.standing(final), outcome.cover)
        self._closed = _Closed(grid, result, sizing)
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
        if request.award is None:
            return self._screener.shifts(np.nan_to_num(self._grid.day_ahead_flow_mw))
        response = self._bidder.awarded(request.award)
        outcome = self._bidder.market.outcome(response.schedule, response.duals)
        return self._screener.shifts(outcome.flow_mw)

    def _relay(self, request: Relay) -> Relayed:
        relayed = self._screener.relay(request)
        screened = self._screener.grid
        self._grid = replace(self._grid, pairs=screened.pairs, relayed=screened.relayed)
        return relayed

    def _set_calls(self, request: SetCalls) -> None:
        self._grid = replace(self._grid, given_calls=request.calls)

    def _try_calls(self, request: TryCalls) -> Tried:
        market, response = self._bidder.market, self._bidder.awarded(request.award)
        assert isinstance(market, BuiltInMarket)
        self._trial = Trial(market.grid, market.model.compiled, market.standing(response))
        self._history.stand_still(1)
        return self._trial.alone(request)

    def _search_calls(self, request: SearchCalls) -> None:
        assert self._trial
        self._set_aside(self._trial.search(request), self._trial)

    def _size_room(self, _: SizeRoom) -> None:
        sizing = self._closed.sizing
        assert sizing
        self._set_aside(sizing.market(), sizing)

    def _set_aside(self, market: CallMarket, purpose: Trial | Sizing) -> None:
        history = History()
        self._aside = _Aside(Bidder(market, history, market.layout), history, purpose)

    def _keep_answers(self, request: KeepAnswers) -> None:
        assert self._aside
        (bidder, history, purpose), self._aside = self._aside, None
        if request.is_agreed.any():
            schedule = bidder.awarded(request.award).schedule
            purpose.keep(np.array(bidder.market.by_period(schedule)), request.is_agreed)
        self._history.stand_still(request.rounds)
        self._history.solves += history.solves

    @property
    def _answering(self) -> Bidder[CallMarket] | Bidder[AreaMarket]:
        return self._aside.bidder if self._aside else self._bidder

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
        """After a `Hold`, that becomes the result "without trade"."""
        area, result = self._loaded, self.results[request.market]
        if request.baseline is None:
            held = self._held or replace(Outcome.unknown(area), flow_mw=area.day_ahead_flow_mw)
            self.results["without trade"] = AreaResult(held, History(), np.zeros(0))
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
