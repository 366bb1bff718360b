"""The rows that a market gets for the cases that its schedule has failed.

A case that fails gets cuts, each of which is a single row. It may fail in many places at once, and
one cut for them all would let the market trade one place off against another. So the cut is taken
apart. Where its moves have come to rest, the units that are still free earn nothing by any part of it.
The parts are therefore the sparsest directions in which the margins have no slope. Most concern one
area alone.

Cuts are cheap, but may close in slowly. So a case that keeps failing gets moves of its own instead,
with a row for each balance and for each limit that has stood in its way. It then fails only on a limit
that it lacks.
"""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from coupling.labelled import Array
from coupling.protocol.calls import Rows
from coupling.trials.answers import first_among
from coupling.trials.leader import Tried

_MOST_FAILURES = int(os.environ.get("CUTS", 8))  # of one case, that are met with cuts
_ALIKE = 1 - 1e-9  # the cosine of two cuts
_SLIGHT = 1e-6  # a weight in a cut, of which the largest is 1
_FLAT = float(os.environ.get("FLAT", 1e-10))  # a slope, as a share of the steepest
_ENOUGH = 0.99  # the share of a cut's violation that its parts must have, to stand for it


@dataclass(frozen=True)
class Revision:
    """The rows that stay, and the new ones with each area's subtotal of them in the trial."""

    stays: Array
    new: Rows
    subtotal_mw: Array  # (new row, area)


def revised(rows: Rows, tried: Tried) -> Revision:
    answers, rows = tried.answers, rows.over(len(tried.is_balance))
    failed = np.flatnonzero(answers.has_failed)
    failed = failed[np.argsort(-answers.miss_mw[failed], kind="stable")]
    is_broken, stays = answers.is_broken | answers.was_broken, np.ones(len(rows), bool)
    new, subtotals = rows[:0], [answers.subtotal_mw[:0, 0]]
    for case, is_its, (cuts, most_mw) in zip(
        failed, rows.are_of(tried.call[failed], tried.period[failed]), _cuts(tried, failed), strict=True
    ):
        its, period = rows[is_its], tried.period[case]
        failures = its.failures.max(initial=0) + 1
        is_new = ~_are_among(cuts, its.weights)
        has_moves = its.has_moves.any() or failures > _MOST_FAILURES or not is_new.any()
        if has_moves:
            had = (np.abs(its.weights) > _SLIGHT).any(axis=0)
            if its.has_moves.any() and not (answers.was_broken[case] & ~had).any():
                continue  # its moves keep all limits, as exactly as the market was solved
            stays &= ~is_its
            is_in_the_way = is_broken[case] | (answers.price[case] != 0)
            limits = np.flatnonzero(had | is_in_the_way | tried.is_balance)
            weights = 1.0 * (limits[:, None] == np.arange(len(had)))
            subtotals.append(answers.subtotal_mw[case, limits])
        else:
            if os.environ.get("DEDUP"):  # the cut of a worse case may do for this one too
                is_new &= ~_are_among(cuts, new.weights[(new.period == period) & ~new.has_moves])
            weights = cuts[is_new]
            subtotals.append(most_mw[is_new])
        of_case = tried.call[case], period, has_moves, failures
        new += Rows(*(np.full(len(weights), value) for value in of_case), weights)  # type: ignore[call-arg]
    return Revision(stays, new, np.vstack(subtotals))


def _are_among(cuts: Array, others: Array) -> Array:
    lengths = np.outer(np.linalg.norm(cuts, axis=1), np.linalg.norm(others, axis=1))
    return np.asarray((cuts @ others.T > _ALIKE * lengths).any(axis=1))


def _cuts(tried: Tried, failed: Array) -> list[tuple[Array, Array]]:
    """For each case: cuts by (cut, limit) that it breaks, and the most that each area makes of them."""
    answers = tried.answers
    if not len(failed):
        return []
    is_in_play = (answers.price[failed] != 0) | tried.is_balance
    counts = is_in_play.sum(axis=1)
    chosen = first_among(is_in_play)
    candidates = []
    for case, limits, count, slopes in zip(failed, chosen, counts, answers.slopes(failed, chosen), strict=True):
        parts = np.zeros((0, len(tried.is_balance)))
        if not os.environ.get("WHOLE"):
            parts = _flat_directions(slopes[:count, :count], limits[:count], answers.price[case])
        candidates.append(np.vstack([answers.cut[case], parts]))
    cuts = np.vstack(candidates)
    cuts = np.where(tried.is_balance, cuts, cuts.clip(0))
    cuts /= np.abs(cuts).max(axis=1, keepdims=True).clip(1e-300)
    cuts *= np.abs(cuts) > 1e-9
    ends = np.cumsum([len(each) for each in candidates])
    most_mw = answers.most_mw(failed.repeat(np.diff(ends, prepend=0)), cuts)
    found = []
    for case, its, its_mw in zip(failed, np.split(cuts, ends), np.split(most_mw, ends), strict=False):
        miss_mw = -its_mw.sum(axis=1)
        is_kept = miss_mw > answers.tolerance_mw[case] / 2
        if is_kept[1:].any():
            shares = np.linalg.lstsq(its[1:][is_kept[1:]].T, its[0], rcond=None)[0]
            is_sum = np.allclose(shares @ its[1:][is_kept[1:]], its[0], atol=1e-3) and (shares > -1e-3).all()
            is_kept[0] &= not (is_sum and shares @ miss_mw[1:][is_kept[1:]] > _ENOUGH * miss_mw[0])
        found.append((its[is_kept], its_mw[is_kept]))
    return found


def _flat_directions(slopes: Array, limits: Array, price: Array) -> Array:
    """(direction, limit): a basis in which each has one limit that no other has."""
    steepness, directions = np.linalg.eigh(slopes)
    flat = directions[:, steepness <= _FLAT * steepness.max()].T
    weights = np.zeros((len(flat), len(price)))
    if len(flat):
        own = linalg.qr(flat, mode="r", pivoting=True)[1][: len(flat)]
        weights[:, limits] = np.linalg.solve(flat[:, own], flat) * np.sign(price[limits[own], None])
    return weights
