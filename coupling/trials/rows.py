"""The rows that a market gets for the cases that its schedule has failed.

A case that fails gets cuts, each of which is a single row. Cuts are cheap, but where many limits
meet they close in slowly. So such a case, and any that keeps failing, gets moves of its own
instead, with a row for each balance and for each limit that has stood in its way. It then fails
only on a limit that it lacks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.labelled import Array
from coupling.protocol.calls import Rows
from coupling.tolerances import NEGLIGIBLE, ROUNDING
from coupling.trials.cuts import cuts_of
from coupling.trials.leader import Tried

#: A case gets moves once it has failed more often than this, or a cut has more limits.
_MOST_FAILURES, _MOST_LIMITS = 8, 16


@dataclass(frozen=True)
class Revision:
    """The rows that stay, and the new ones with each area's subtotal of them in the trial."""

    stays: Array
    new: Rows
    subtotal_mw: Array  # (new row, area)


def revised(rows: Rows, tried: Tried) -> Revision:
    answers, rows = tried.answers, rows.over(len(tried.is_balance))
    failed, stays = np.flatnonzero(answers.has_failed), np.ones(len(rows), bool)
    is_in_the_way = answers.is_broken | answers.was_broken | (answers.price != 0)
    new, subtotals = rows[:0], [answers.subtotal_mw[:0, 0]]
    of_cases = rows.are_of(tried.call[failed], tried.period[failed])
    found = cuts_of(answers, failed, tried.is_balance)
    for case, is_its, cuts in zip(failed, of_cases, found, strict=True):
        its = rows[is_its]
        had, failures = _counts(its.weights).any(axis=0), its.failures.max(initial=0) + 1
        if its.has_moves.any() and not (answers.was_broken[case] & ~had).any():
            continue  # its moves keep all limits, as exactly as the market was solved
        is_new = ~_are_among(cuts.weights, its.weights)
        is_simple = _counts(cuts.weights).sum(axis=1).max(initial=0) <= _MOST_LIMITS
        takes_cuts = is_new.any() and is_simple and failures <= _MOST_FAILURES
        if has_moves := its.has_moves.any() or not takes_cuts:
            limits = np.flatnonzero(had | is_in_the_way[case] | tried.is_balance)
            weights, stays = 1.0 * (limits[:, None] == np.arange(had.size)), stays & ~is_its
            subtotals.append(answers.subtotal_mw[case, limits])
        else:
            weights = cuts.weights[is_new]
            subtotals.append(cuts.most_mw[is_new])
        of_case = tried.call[case], tried.period[case], has_moves, failures
        call, period, moves, count = (np.full(len(weights), value) for value in of_case)
        new += Rows(call, period, moves, count, weights)
    return Revision(stays, new, np.vstack(subtotals))


def _counts(weights: Array) -> Array:
    return np.abs(weights) > NEGLIGIBLE


def _are_among(cuts: Array, others: Array) -> Array:
    lengths = np.outer(np.linalg.norm(cuts, axis=1), np.linalg.norm(others, axis=1))
    return np.asarray((cuts @ others.T > (1 - ROUNDING) * lengths).any(axis=1))
