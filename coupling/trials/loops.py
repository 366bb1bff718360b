"""A DC power flow between areas that keep their grids to themselves, and the factors of a limit.

Each *piece* of an area injects s, which with its ties open would put the angle v across each. The
ties' flows t and the pieces' angles a then solve

    M t = v + S' a,    S t = s,

where S is the (piece, tie) incidence, and M is the ties' reactances plus the areas' impedances
between their tie ends. With L a basis of the loops, and Y = L inverse(L' M L) L',

    t = P s + Y (v - M P s),    P being the pseudo-inverse of S.

A limit that gains g for each MW on the ties therefore gains Y g for each rad of v, its
*circulation*, and P' (g - M Y g) for each MW of s, its *level*. An area finds its factors from
those.

No area is asked for its impedances. The equations in the loops are solved by rounds, in which the
areas give the angles for flows that would lessen the error. Earlier rounds serve later equations.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from coupling.labelled import Array, components
from coupling.protocol.messages import Request
from coupling.protocol.trials import AskAngles
from coupling.tolerances import ROUNDING

#: Gives each area its request, and returns their replies.
Ask = Callable[[Sequence[Request[Any]]], list[Any]]


class Loops:
    """`ends` is by (end, tie), and `pieces` by area and own tie. A DC link has no reactance."""

    def __init__(self, ask: Ask, ends: Array, reactance: Array, pieces: list[Array]) -> None:
        self._ask, self._ends, self._reactance = ask, ends, reactance
        self.ties_of = [np.flatnonzero((ends == area).any(axis=0)) for area in range(len(pieces))]
        counts = [piece.max(initial=-1) + 1 for piece in pieces]
        self.owner = np.repeat(np.arange(len(pieces)), counts)  # by piece
        firsts = np.cumsum([0, *counts[:-1]])
        self._piece = self.by_end([own + first for own, first in zip(pieces, firsts, strict=True)])
        self.is_link, ac = reactance == 0, np.flatnonzero(reactance)
        at_ends = self._piece[:, ac].astype(int)
        self.island = components(len(self.owner), *at_ends)  # by piece
        incidence = np.zeros((len(self.owner), len(reactance)))
        incidence[at_ends[0], ac], incidence[at_ends[1], ac] = 1.0, -1.0
        self._incidence, self._spread = incidence, np.linalg.pinv(incidence, rcond=ROUNDING)
        self._loops = linalg.null_space(
            np.vstack([incidence, np.eye(len(reactance))[self.is_link]])
        )
        self._asked = np.zeros((self._loops.shape[1], 0))  # (loop, pattern), at right angles
        self._angles = np.zeros((len(reactance), 0))  # (tie, pattern): M times their flows

    def by_end(self, by_area: list[Array]) -> Array:
        """(end, ..., tie): the areas' values, each of which lies along that area's ties."""
        values = np.zeros((2, *by_area[0].shape[:-1], len(self._reactance)))
        for area, (ties, of_area) in enumerate(zip(self.ties_of, by_area, strict=True)):
            for end, is_its in enumerate(self._ends[:, ties] == area):
                values[end][..., ties[is_its]] = of_area[..., is_its]
        return values

    def _across(self, flow_mw: Array) -> Array:
        """M times flows by (tie, pattern)."""
        replies = self._ask([AskAngles(flow_mw[ties].T) for ties in self.ties_of])
        inside = self.by_end([reply.values for reply in replies]).sum(axis=0).T
        return inside + self._reactance[:, None] * flow_mw

    @cached_property
    def _across_spread(self) -> Array:
        """M P, which without loops has no effect."""
        return self._across(self._spread) if self._loops.size else 0 * self._spread

    def _driven_by(self, angle: Array) -> tuple[Array, Array]:
        """Y and M Y times angles by (tie, case)."""
        wanted, size = self._loops.T @ angle, np.abs(angle).max(axis=0, initial=0)
        while True:
            known = self._loops.T @ self._angles
            blend = np.linalg.lstsq(known, wanted, rcond=1e-15)[0]
            error = (wanted - known @ blend) / np.where(size > 0, size, 1.0)
            left = len(self._asked) - self._asked.shape[1]
            if not left or np.abs(error).max(initial=0) <= ROUNDING / 10:
                return self._loops @ self._asked @ blend, self._angles @ blend
            unasked = linalg.null_space(self._asked.T)
            directions, sizes, _ = np.linalg.svd(unasked.T @ error, full_matrices=False)
            further = unasked @ directions[:, sizes >= 1e-6 * sizes[0]]
            self._asked = np.hstack([self._asked, further])
            self._angles = np.hstack([self._angles, self._across(self._loops @ further)])

    def flows_mw(self, injected_mw: Array, angle_rad: Array) -> Array:
        """(case, tie), from s by (case, piece) and v by (case, tie)."""
        circling = self._driven_by(angle_rad.T - self._across_spread @ injected_mw.T)[0]
        return (self._spread @ injected_mw.T + circling).T

    def factors(self, gain: Array) -> tuple[Array, Array]:
        """The circulation by (limit, tie) and the level by (limit, piece), from g."""
        circulation, across = self._driven_by(gain.T)
        return circulation.T, (gain - across.T) @ self._spread

    def border_angles_rad(self, flow_mw: Array, end_angles_rad: Array) -> Array:
        """(case, tie), from the angles by (end, case, tie), which each piece counts by itself."""
        unexplained = self._reactance * flow_mw - end_angles_rad[0] + end_angles_rad[1]
        shift = unexplained @ self._spread @ np.abs(self._incidence)
        return (end_angles_rad.sum(axis=0) + shift) / 2 * ~self.is_link
