"""Anderson acceleration of an iteration x -> F(x) whose plain steps F(x) - x never lengthen.

With the columns of G the changes of the last few steps, and those of H the changes of F(x):

    minimise |step - G w|^2 over w,  and go to F(x) - H w.

That jump is kept within a trust region, and is taken back if the next step is longer.
"""

from __future__ import annotations

import numpy as np

from coupling.labelled import Array

_REPEAT_TOLERANCE = 1e-3  # a step repeats the last one if they differ by less than this share
_REGULARISATION = 1e-8


class Anderson:
    """Proposes the next point from the last `memory` steps, and takes back one that did harm."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._images: list[Array] = []  # the last few F(x)
        self._steps: list[Array] = []
        self._fallback: Array | None = None  # the plain step, while a proposal is on trial
        self._last_length = np.inf
        self._stride = 1.0  # the jump along a step that repeats, in steps
        self._trust_radius = 10.0  # the longest jump, in steps

    def next(self, point: Array, image: Array) -> Array:
        """Where to go from `point`, which the plain iteration would take to `image`."""
        step = (image - point).ravel()
        length = float(np.linalg.norm(step))
        fallback, self._fallback = self._fallback, None
        if fallback is not None:
            if length > self._last_length:
                self._images, self._steps = [], []
                self._trust_radius = max(self._trust_radius / 4, 1.0)
                return fallback
            self._trust_radius = min(self._trust_radius * 2, 1e6)
        self._images = [*self._images, image.ravel()][-self._memory - 1 :]
        self._steps = [*self._steps, step][-self._memory - 1 :]
        self._last_length = length
        if len(self._steps) < 2 or not length:
            return image
        self._fallback = image
        return image + self._jump(step, length).reshape(image.shape)

    def _jump(self, step: Array, length: float) -> Array:
        step_changes, image_changes = np.diff(self._steps, axis=0), np.diff(self._images, axis=0)
        if np.linalg.norm(step_changes[-1]) < _REPEAT_TOLERANCE * length:
            # The costs are linear here, so go ever faster towards the next kink.
            self._stride = min(self._stride * 2, 1e6)
            return self._stride * step
        self._stride = 1.0
        gram = step_changes @ step_changes.T
        gram += np.diag(_REGULARISATION * gram.diagonal() + (1e-12 * length) ** 2)
        jump = -np.linalg.solve(gram, step_changes @ step) @ image_changes
        jump_length = max(float(np.linalg.norm(jump)), length)
        return jump * min(1.0, self._trust_radius * length / jump_length)
