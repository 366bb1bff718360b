"""The rows that a market gets for the cases that its schedule has failed.

A case that fails gets one cut, which is a single row. Cuts are cheap, but where many limits meet they
close in slowly. So a case that keeps failing gets moves of its own instead, with a row for each
balance and for each limit that has stood in its way. It then fails only on a limit that it lacks.
"""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from coupling.labelled import Array
from coupling.protocol.calls import Rows
from coupling.trials.leader import Tried

_MOST_CUTS = int(os.environ.get("CUTS", 3))  # of one case
_MOST_LIMITS_IN_A_CUT = int(os.environ.get("INCUT", 4))
_ALIKE = 0.999  # the cosine of two cuts
_SLIGHT = 1e-6  # a weight in a cut, of which the largest is 1



@dataclass(frozen=True)
class Revision:
    """The rows that stay, and the new ones with each area's subtotal of them in the trial."""

    stays: Array
    new: Rows
    subtotal_mw: Array  # (new row, area)



def revised(rows: Rows, tried: Tried) -> Revision:
    answers = tried.answers
    is_broken = answers.is_broken | answers.was_broken
    rows = rows.over(len(tried.is_balance))
    stays, new, subtotals = np.ones(len(rows), bool), rows[:0], [answers.cut_mw[:0]]
    failed = np.flatnonzero(answers.has_failed)
    cuts: list[tuple[int, Array]] = []  # this trial's, each with its period
    for case in failed[np.argsort(-answers.miss_mw[failed], kind="stable")]:
        call, period, cut = tried.call[case], tried.period[case], answers.cut[case]
        is_its = rows.are_of(call[None], period[None])[0]
        its = rows[is_its]
        if _suits_a_cut(its, cut, tried.is_balance):
            if any(period == other and _are_alike(cut, earlier) for other, earlier in cuts):
                continue  # as the cut of a worse case may do for this one too
            cuts.append((period, cut))
            weights, has_moves = cut[None], False
            subtotals.append(answers.cut_mw[[case]])
        else:
            had = (np.abs(its.weights) > _SLIGHT).any(axis=0)
            is_in_the_way = is_broken[case] | (answers.price[case] != 0)
            if its.has_moves.any() and not (answers.was_broken[case] & ~had).any():
                continue  # its moves keep all limits, as exactly as the market was solved
            stays &= ~is_its
            limits = np.flatnonzero(had | is_in_the_way | tried.is_balance)
            weights, has_moves = 1.0 * (limits[:, None] == np.arange(len(had))), True
            subtotals.append(answers.subtotal_mw[case, limits])
        of_case = (np.full(len(weights), value) for value in (call, period, has_moves))
        new += Rows(*of_case, weights)  # type: ignore[call-arg]
    return Revision(stays, new, np.vstack(subtotals))


def _suits_a_cut(its: Rows, cut: Array, is_balance: Array) -> bool:
    """A cut that it has already can fail only where the call may go unmet."""
    return bool(
        cut.any()
        and len(its) < _MOST_CUTS
        and not its.has_moves.any()
        and (np.abs(cut[~is_balance]) > _SLIGHT).sum() <= _MOST_LIMITS_IN_A_CUT
        and not any(_are_alike(cut, earlier) for earlier in its.weights)
    )


def _are_alike(cut: Array, other: Array) -> bool:
    return bool(cut @ other > _ALIKE * np.linalg.norm(cut) * np.linalg.norm(other))
