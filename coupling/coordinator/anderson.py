"""Safeguarded Anderson acceleration, for an iteration whose plain steps never lengthen."""

from __future__ import annotations

import numpy as np

from coupling.labelled import Array

_SLIDING = 1e-3  # a step that repeats the last one within this share
_REGULARISATION = 1e-8


class Anderson:
    """Proposes the next point from the last `memory` steps, and takes back one that did harm."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._images: list[Array] = []
        self._steps: list[Array] = []
        self._fallback: Array | None = None  # the plain step, while a proposal is on trial
        self._length = np.inf
        self._stride = 1.0
        self._trust = 10.0  # the longest jump, in steps

    def next(self, point: Array, image: Array) -> Array:
        """Where to go from `point`, which the plain iteration would take to `image`."""
        step = (image - point).ravel()
        length = float(np.linalg.norm(step))
        fallback, self._fallback = self._fallback, None
        if fallback is not None:
            if length > self._length:
                self._images, self._steps, self._trust = [], [], max(self._trust / 4, 1.0)
                return fallback
            self._trust = min(self._trust * 2, 1e6)
        self._images = [*self._images, image.ravel()][-self._memory - 1 :]
        self._steps = [*self._steps, step][-self._memory - 1 :]
        self._length = length
        if len(self._steps) < 2 or not length:
            return image
        self._fallback = image
        return image + self._jump(step, length).reshape(image.shape)

    def _jump(self, step: Array, length: float) -> Array:
        changes, moves = np.diff(self._steps, axis=0), np.diff(self._images, axis=0)
        if np.linalg.norm(changes[-1]) < _SLIDING * length:  # linear costs: run on to the next kink
            self._stride = min(self._stride * 2, 1e6)
            return self._stride * step
        self._stride = 1.0
        gram = changes @ changes.T
        gram += np.diag(_REGULARISATION * gram.diagonal() + (1e-12 * length) ** 2)
        jump = -np.linalg.solve(gram, changes @ step) @ moves
        return jump * min(1.0, self._trust * length / max(float(np.linalg.norm(jump)), length))
