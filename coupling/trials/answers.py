"""The least moves that answer each case, or a proof that there are none, from subtotals alone.

A case's moves x lie within their room. With F the factors of the limits that are known:

    minimise    the sum of x^2 / (2 room)
    subject to  each limit's margin, F x + a constant, is at least 0, or for an equation is 0.

At prices y on the limits, each unit moves by the share F' y of its room, and by no more than all of
it. So with a balance alone, all move by the same share. The prices are found by the proximal point
method, as in the method of multipliers: they are damped towards an *anchor*, and Newton's method
solves that problem from the areas' subtotals of the margins and the slopes of those. The anchor
then moves up, and the damping falls. All cases take their steps together.

Where there is no answer, the moves come to rest at the least sum of squared violations, and the
prices run off along a *cut*: weights on the limits that no moves can keep (Farkas's lemma).

A call that binds may have only a sliver of answers, which is hard to hit. So if the market has
moves of its own for a case that fails, the search begins again, for the least departure from those.
"""

from __future__ import annotations

import daqp
import numpy as np

from coupling.labelled import Array
from coupling.protocol.messages import Reply, Request
from coupling.protocol.trials import AskReach, AskSlopes, Move
from coupling.tolerances import NEGLIGIBLE, ROUNDING
from coupling.trials.loops import Ask

_GROWTH = 10.0  # of the prices, from one anchor to the next
_NEARLY = 0.1  # the share of the error at which a damped problem counts as solved
_USUAL_STEPS, _MOST_STEPS = 25, 60  # after the usual ones, any answer and any fair cut will do
_DEEP, _FAIR = 0.999, 0.3  # the shares of the violation that a cut proves
_MOST_NEW = 16  # broken limits that get a price in one step
_FEW = 32  # limits: the cases with no more are asked for their slopes together
_LENGTHS, _MOST_SEARCHES = np.linspace(0, 1, 9), 8


class Answers:
    """The arrays are by case, and then by limit. The last two arguments are by case."""

    def __init__(self, ask: Ask, areas: int, tolerance_mw: Array, has_moves: Array) -> None:
        self._ask, self._areas, self.tolerance_mw = ask, areas, tolerance_mw
        count = len(tolerance_mw)
        self.price, self.cut, self.violation_mw = np.zeros((3, count, 0))
        self.has_failed, self._is_from_market = np.zeros((2, count), bool)
        self._has_moves = has_moves
        self.was_broken = np.zeros(
            (count, 0), bool
        )  # by the market's own moves, if they were tried
        self.miss_mw = np.zeros(count)  # the least violation that the cut proves; 0 with no cut
        self.link_mw: list[Array] = []  # by area: (case, its tie)

    def _ask_all(self, request: Request[Reply]) -> list[Reply]:
        return self._ask([request] * self._areas)

    def find(self, is_equation: Array, is_used: Array) -> None:
        """Go on from the last answers, with any limits that have been found since."""
        self._is_equation, self._is_used, known = is_equation, is_used, self.price.shape[1]
        further = [(0, 0), (0, len(is_used) - known)]
        self.price, self.cut, self.was_broken = (
            np.pad(each, further) for each in (self.price, self.cut, self.was_broken)
        )
        self.violation_mw = np.zeros(self.price.shape)
        self.subtotal_mw = np.zeros((*self.price.shape, self._areas))
        self._move(cases := np.arange(len(self.price)))
        is_broken = self.is_broken[:, known:]
        self.was_broken[:, known:] = is_broken & self._is_from_market[:, None]
        cases = cases[is_broken.any(axis=1)]
        self._restart(cases[self.has_failed[cases]])
        self._solve(cases)
        if len(cases := np.flatnonzero(self.has_failed & self._has_moves & ~self._is_from_market)):
            self._is_from_market[cases] = True
            self._restart(cases, from_market=True)
            self._solve(cases)

    @property
    def is_broken(self) -> Array:
        return np.asarray(np.abs(self.violation_mw) > self.tolerance_mw[:, None])

    def _restart(self, cases: Array, from_market: bool = False) -> None:
        if len(cases):
            self.price[cases] = self.cut[cases] = self.miss_mw[cases] = 0.0
            self._move(cases, from_market)
            self.was_broken[cases] = self.is_broken[cases] & self._is_from_market[cases, None]

    def _solve(self, cases: Array) -> None:
        self._anchor, self._damping = self.price.copy(), np.full(len(self.price), np.inf)
        for count in range(_MOST_STEPS + 1):
            cases = self._unanswered(cases, count >= _USUAL_STEPS)
            if count == _MOST_STEPS or not len(cases):
                return
            self._move_anchors(cases)
            step = self._step(cases)
            cut = self.price[cases] + step - self._anchor[cases]
            is_open = ~self._is_refuted(cases, cut, _DEEP if count < _USUAL_STEPS else _FAIR)
            if len(cases := cases[is_open]):
                step = self._length(cases, step[is_open])[:, None] * step[is_open]
                price = self.price[cases] + step
                self.price[cases] = np.where(self._is_equation, price, price * (price > ROUNDING))
                self._move(cases)

    def _move_anchors(self, cases: Array) -> None:
        """Of the cases that have nearly solved their damped problem, or have only just begun."""
        error_mw = self._error_mw(cases, self._margin_mw(cases))
        is_solved = self._error_mw(cases, self._damped_mw(cases)) <= _NEARLY * error_mw
        is_solved |= np.isinf(self._damping[cases])
        cases, damping = cases[is_solved], error_mw[is_solved] / _GROWTH
        damping /= np.abs(self.price[cases]).max(axis=1).clip(1)
        self._anchor[cases] = self.price[cases]
        self._damping[cases] = np.minimum(self._damping[cases], damping)

    def _damped_mw(self, cases: Array) -> Array:
        """The margins, with the pull of the anchor on the prices."""
        damping = np.nan_to_num(self._damping[cases, None], posinf=0)
        return self._margin_mw(cases) + damping * (self.price[cases] - self._anchor[cases])

    def _move(self, cases: Array, from_market: bool = False) -> None:
        replies = self._ask_all(Move(cases, self.price[cases], from_market))
        self.subtotal_mw[cases] = np.stack([reply.subtotal_mw for reply in replies], axis=-1)
        self.link_mw = self.link_mw or [reply.link_mw.copy() for reply in replies]
        for link_mw, reply in zip(self.link_mw, replies, strict=True):
            link_mw[cases] = reply.link_mw
        lack_mw = -self._margin_mw(cases)
        self.violation_mw[cases] = np.where(self._is_equation, lack_mw, lack_mw.clip(0))

    def _margin_mw(self, cases: Array) -> Array:
        return np.asarray(self.subtotal_mw[cases].sum(axis=-1) * self._is_used)

    def _error_mw(self, cases: Array, margin_mw: Array) -> Array:
        """By case: a priced limit should have no margin left, or the moves are not the least."""
        priced_mw = self.price[cases] * self.tolerance_mw[cases, None] / NEGLIGIBLE
        error_mw = np.where(self._is_equation, margin_mw, np.minimum(margin_mw, priced_mw))
        return np.asarray(np.abs(error_mw).max(axis=1))

    def _unanswered(self, cases: Array, takes_any: bool) -> Array:
        worst_mw = np.abs(self.violation_mw[cases]).max(axis=1, initial=0)
        self.has_failed[cases] = worst_mw > self.tolerance_mw[cases]
        if takes_any or not len(cases):
            return cases[self.has_failed[cases]]
        return cases[self._error_mw(cases, self._margin_mw(cases)) > self.tolerance_mw[cases] / 10]

    def _step(self, cases: Array) -> Array:
        """Newton's step for the limits that have a price, and for the worst of those broken.

        Slopes grow with the square of those limits, so cases with many are asked for apart.
        """
        margin = self._damped_mw(cases)
        is_held = (self.price[cases] != 0) | (self._is_equation & self._is_used)
        rank = np.where(is_held, np.inf, margin).argsort(axis=1, kind="stable").argsort(axis=1)
        is_chosen = is_held | ((margin < 0) & (rank < _MOST_NEW))
        size, step = np.ceil(np.log2(is_chosen.sum(axis=1).clip(_FEW))), np.zeros(margin.shape)
        for are_alike in size == np.unique(size)[:, None]:
            step[are_alike] = self._step_for(cases[are_alike], is_chosen[are_alike])
        return step

    def _step_for(self, cases: Array, is_chosen: Array) -> Array:
        price, margin = self.price[cases], self._damped_mw(cases)
        chosen, counts = first_among(is_chosen), is_chosen.sum(axis=1)
        slopes = self.slopes(cases, chosen)
        slopes = slopes + self._damping[cases, None, None] * np.eye(chosen.shape[1])
        least = np.where(self._is_equation, -np.inf, -price)
        margin, least = (np.take_along_axis(each, chosen, axis=1) for each in (margin, least))
        steps = np.maximum(-margin / slopes.diagonal(axis1=1, axis2=2), least)
        steps *= np.arange(chosen.shape[1]) < counts[:, None]
        for k, count in zip(np.flatnonzero(counts > 1), counts[counts > 1], strict=True):
            found = _least_of(slopes[k, :count, :count], margin[k, :count], least[k, :count])
            steps[k, :count] = steps[k, :count] if found is None else found
        step = np.zeros(price.shape)
        np.put_along_axis(step, chosen, steps, axis=1)
        return step

    def slopes(self, cases: Array, limits: Array) -> Array:
        """(case, limit, limit): how the margins of these limits follow their prices."""
        return np.asarray(sum(reply.values for reply in self._ask_all(AskSlopes(cases, limits))))

    def most_mw(self, cases: Array, cuts: Array) -> Array:
        """(case, area): the most that it can make of each cut. A case may come several times."""
        replies = self._ask_all(AskReach(cases, cuts, np.full((len(cases), 1), np.inf)))
        return np.hstack([reply.mw for reply in replies])

    def _is_refuted(self, cases: Array, step: Array, share: float) -> Array:
        """Try each step as a cut. Says where the best cut proves this share of the violation."""
        cut = np.where(self._is_equation, step, step.clip(0))
        cut /= np.abs(cut).max(axis=1, keepdims=True).clip(1e-300)
        miss_mw = -self.most_mw(cases, cut).sum(axis=1) / np.linalg.norm(cut, axis=1).clip(1)
        is_better = miss_mw > self.miss_mw[cases]
        better = cases[is_better]
        self.cut[better], self.miss_mw[better] = cut[is_better], miss_mw[is_better]
        return self.miss_mw[cases] > share * np.linalg.norm(self.violation_mw[cases], axis=1)

    def _length(self, cases: Array, step: Array) -> Array:
        """By case: the share of its step after which the damped dual problem gains no more."""
        curvature, length = self._damping[cases] * (step**2).sum(axis=1), np.ones(len(cases))
        first = (self._damped_mw(cases) * step).sum(axis=1)
        pull = first - (self._margin_mw(cases) * step).sum(axis=1)
        open_, tried = np.arange(len(cases)), np.tile(_LENGTHS**3, (len(cases), 1))
        for _ in range(_MOST_SEARCHES):
            replies = self._ask_all(AskReach(cases[open_], step[open_], tried))
            loss = (
                sum(reply.mw for reply in replies)
                + pull[open_, None]
                + curvature[open_, None] * tried
            )
            after = (loss < 0).sum(axis=1, keepdims=True).clip(1, len(_LENGTHS) - 1)
            (near, far), (low, high) = (
                np.take_along_axis(each, after + np.array([-1, 0]), axis=1).T
                for each in (tried, loss)
            )
            share = np.divide(low, low - high, out=np.ones(len(low)), where=high > low).clip(0, 1)
            length[open_] = near + share * (far - near)
            is_rough = np.minimum(-low, high) > -first[open_] / 20
            open_, tried = open_[is_rough], (near + np.outer(_LENGTHS, far - near)).T[is_rough]
            if not len(open_):
                break
        return length


def first_among(is_chosen: Array) -> Array:
    """(case, place): each case's chosen limits, and after those any others to fill the places."""
    return np.argsort(~is_chosen, axis=1, kind="stable")[:, : is_chosen.sum(axis=1).max()]


def _least_of(hessian: Array, slope: Array, least: Array) -> Array | None:
    """The d >= least that minimises slope.d + d' hessian d / 2, unless DAQP fails."""
    scale = hessian.diagonal() ** -0.5
    size = np.abs(slope * scale).max() or 1.0
    scaled = scale[:, None] * hessian * scale + 1e-10 * np.eye(len(slope))
    bounds = np.full(len(slope), 1e30), (least / scale / size).clip(-1e30)
    found, _, status, _ = daqp.solve(
        scaled, slope * scale / size, np.zeros((0, len(slope))), *bounds, primal_tol=1e-10
    )
    return np.maximum(found * scale * size, least) if status == 1 else None
