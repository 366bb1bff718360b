"""The cuts that prove why a case has no answer.

A case may fail in many places at once, and one cut for them all would let the market trade one
place off against another. So its cut is taken apart. Where its moves have come to rest, the units
that are still free earn nothing by any part. The parts are therefore the sparsest directions in
which the margins have no slope. Many concern one area alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg

from coupling.labelled import Array
from coupling.tolerances import ROUNDING
from coupling.trials.answers import Answers, first_among

_NEARLY = 1e-3  # how closely parts must add up to a cut, to stand for it


class Cuts(NamedTuple):
    weights: Array  # (cut, limit); the largest of each is 1
    most_mw: Array  # (cut, area): the most that it can make of each


def cuts_of(answers: Answers, failed: Array, is_balance: Array) -> list[Cuts]:
    """For each of these cases, those that it is proved to break. There may be none."""
    if not len(failed):
        return []
    is_in_play = (answers.price[failed] != 0) | is_balance
    slopes = answers.slopes(failed, first_among(is_in_play))
    candidates = [
        np.vstack([answers.cut[case], _flat_directions(of_case, is_its, answers.price[case])])
        for case, is_its, of_case in zip(failed, is_in_play, slopes, strict=True)
    ]
    counts, weights = list(map(len, candidates)), np.vstack(candidates)
    weights = np.where(is_balance, weights, weights.clip(0))
    weights /= np.abs(weights).max(axis=1, keepdims=True).clip(1e-300)
    weights *= np.abs(weights) > 10 * ROUNDING
    most_mw, ends = answers.most_mw(failed.repeat(counts), weights), np.cumsum(counts)[:-1]
    by_case = map(Cuts, np.split(weights, ends), np.split(most_mw, ends))
    return list(map(_broken, by_case, answers.tolerance_mw[failed]))


def _flat_directions(slopes: Array, is_in_play: Array, price: Array) -> Array:
    """(direction, limit): a basis in which each direction has one limit that no other has."""
    limits = np.flatnonzero(is_in_play)
    steepness, directions = np.linalg.eigh(slopes[: len(limits), : len(limits)])
    flat = directions[:, steepness <= ROUNDING * steepness.max()].T
    weights = np.zeros((len(flat), len(price)))
    if len(flat):
        own = linalg.qr(flat, mode="r", pivoting=True)[1][: len(flat)]
        weights[:, limits] = np.linalg.solve(flat[:, own], flat) * np.sign(price[limits[own], None])
    return weights


def _broken(cuts: Cuts, tolerance_mw: float) -> Cuts:
    """The first is the whole cut, which is left out if the broken parts say as much."""
    miss_mw = -cuts.most_mw.sum(axis=1)
    is_kept = miss_mw > tolerance_mw / 2
    if len(parts := 1 + np.flatnonzero(is_kept[1:])):
        shares = np.linalg.lstsq(cuts.weights[parts].T, cuts.weights[0], rcond=None)[0].clip(0)
        is_sum = np.allclose(shares @ cuts.weights[parts], cuts.weights[0], atol=_NEARLY)
        is_kept[0] &= not (is_sum and shares @ miss_mw[parts] > (1 - 10 * _NEARLY) * miss_mw[0])
    return Cuts(cuts.weights[is_kept], cuts.most_mw[is_kept])
