"""Pairs of an outage and a branch that it could overload: the rows of N-1 security."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coupling.labelled import Array, positions

AFTER = " after "


@dataclass(frozen=True, eq=False)
class Pairs:
    """Each says: abs(the branch's flow + factor @ the lost flows) <= share * its emergency limit.

    It holds in every period. The share is below 1 where the outage takes one of the branch's own
    circuits. An outage loses one flow, or two of a three-winding transformer. A single one stands
    in both rows of `lost`.
    """

    branch: Array
    outage: Array
    share: Array
    lost: Array  # (2, pair)
    factor: Array  # (2, pair)

    def __len__(self) -> int:
        return len(self.branch)

    def __getitem__(self, rows: Array) -> Pairs:
        return Pairs(*(column[..., rows] for column in vars(self).values()))

    def __or__(self, other: Pairs) -> Pairs:
        """These, and then those of the others that are new."""
        combined = Pairs.joined([self, other])
        return combined[np.sort(np.unique(combined.labels, return_index=True)[1])]

    @staticmethod
    def joined(parts: Sequence[Pairs]) -> Pairs:
        columns = zip(*(vars(part).values() for part in (NO_PAIRS, *parts)), strict=True)
        return Pairs(*(np.concatenate(column, axis=-1) for column in columns))

    @property
    def labels(self) -> Array:
        return self.branch + AFTER + self.outage

    def matrix(self, flows: Array, columns: Array, width: int) -> sparse.csr_array:
        """(period and pair, width): the flows after the outages, in terms of those before.

        `flows` holds the labels of one period's flows, and `columns`, of shape (period, flow), the
        column of the matrix that each has.
        """
        place = positions(flows, np.append(self.branch, self.lost)).reshape(3, len(self))
        rows = np.arange(len(columns) * len(self)).reshape(len(columns), 1, len(self))
        values, rows, columns = np.broadcast_arrays(
            np.vstack([np.ones(len(self)), self.factor]), rows, columns[:, place]
        )
        entries = values.ravel(), (rows.ravel(), columns.ravel())
        return sparse.csr_array(entries, shape=(len(rows) * len(self), width))


NO_PAIRS = Pairs(*np.zeros((2, 0), object), np.zeros(0), np.zeros((2, 0), object), np.zeros((2, 0)))  # type: ignore[call-arg]
