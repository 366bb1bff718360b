"""Forecast errors drawn at random, and the intervals of what they show."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from coupling.errors import Faults
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.reserve import by_node
from coupling.model.uncertainty import Errors, checked_frame, factor

_SAMPLES_PER_BATCH = 1000


def clopper_pearson(events: Array, trials: int, confidence: float) -> tuple[Array, Array]:
    """The two ends of the exact confidence interval of a binomial probability."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(events.clip(1), trials - events + 1, tail)
    high = special.betaincinv(events + 1, (trials - events).clip(1), 1 - tail)
    return np.where(events > 0, low, 0.0), np.where(events < trials, high, 1.0)


def drawn_errors(
    grid: Grid, kinds: Array, samples: int | pd.DataFrame, seed: int
) -> Iterator[Array]:
    """Batches (sample, node) of errors of net demand. `kinds` names each area's model.

    The areas' draws are independent, unless options give them a correlation.
    """
    if isinstance(samples, pd.DataFrame):
        table = by_node(grid, checked_frame(samples, "samples"), faults := Faults())
        faults.raise_if_any()
        yield from np.split(table[0], range(_SAMPLES_PER_BATCH, len(samples), _SAMPLES_PER_BATCH))
        return
    random, models = np.random.default_rng(seed), []
    for k, kind in enumerate(kinds):
        in_area = grid.area_index == k
        is_complete = ~np.isnan(grid.error_mw[:, in_area]).any(axis=1)
        rows = grid.error_mw[is_complete][:, in_area]
        model = Errors(rows, grid.independent_error_mw[in_area], kind == "empirical")
        models.append((in_area, model))
    for start in range(0, samples, _SAMPLES_PER_BATCH):
        batch = np.zeros((min(_SAMPLES_PER_BATCH, samples - start), len(grid.node)))
        for in_area, model in models:
            batch[:, in_area] = model.draw(len(batch), random)
        yield _correlated(grid, batch, random) if grid.options.correlation else batch


def _correlated(grid: Grid, batch: Array, random: np.random.Generator) -> Array:
    """Each area's draws in another order, so that their totals rank like correlated normal ones.

    That keeps each area's own distribution (Iman and Conover, 1982).
    """
    is_same = np.eye(len(grid.area), dtype=bool)
    patterns = factor(np.where(is_same, 1.0, grid.options.correlation), "correlation")
    scores = random.standard_normal((len(batch), len(patterns))) @ patterns
    for area, rank in enumerate(scores.argsort(axis=0).argsort(axis=0).T):
        draws = batch[:, grid.area_index == area]
        batch[:, grid.area_index == area] = draws[draws.sum(axis=1).argsort()[rank]]
    return batch
