"""A program with a name for each family of its columns and rows, and the ways to add to one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from coupling.labelled import Array, incidence
from coupling.solver.program import Program

Numbers = Array | float
#: The families whose rows may join periods.
LINK_FAMILIES = ("added", "room_energy_up", "room_energy_down", "cap")


class Families(dict[str, Array]):
    """The positions of each family's columns or rows. One that a model lacks has none."""

    def __missing__(self, name: str) -> Array:
        return np.zeros(0, dtype=int)

    def packed(self) -> tuple[Families, Array]:
        """The families one after another, and the old position of each new one."""
        ends = np.cumsum([0, *map(len, self.values())])
        ranges = Families(zip(self, map(np.arange, ends[:-1], ends[1:]), strict=True))
        return ranges, np.concatenate([self[""], *self.values()])


@dataclass(frozen=True)
class NamedProgram:
    program: Program
    columns: Families
    rows: Families

    @property
    def units(self) -> Array:
        """The columns of a grid's units, with those that stand for unserved load."""
        return np.append(self.columns["p"], self.columns["unserved"])

    @property
    def link_rows(self) -> Array:
        return np.concatenate([self.rows[name] for name in LINK_FAMILIES])

    def part(self, columns: Families, rows: Families) -> Self:
        """The model of only these columns and rows, in their order."""
        (new_columns, kept_columns), (new_rows, kept_rows) = columns.packed(), rows.packed()
        whole = self.program
        program = Program(
            matrix=whole.matrix[kept_rows][:, kept_columns].sorted_indices(),
            cost=whole.cost[kept_columns],
            curvature=whole.curvature[kept_columns],
            lower=whole.lower[kept_columns],
            upper=whole.upper[kept_columns],
            row_lower=whole.row_lower[kept_rows],
            row_upper=whole.row_upper[kept_rows],
        )
        return type(self)(program, new_columns, new_rows)

    def copy(self) -> Self:
        """One whose costs and bounds may be changed."""
        return self.part(self.columns, self.rows)

    def without(self, *names: str) -> Self:
        columns, rows = (
            Families({name: family for name, family in families.items() if name not in names})
            for families in (self.columns, self.rows)
        )
        return self.part(columns, rows)

    def with_columns(
        self,
        name: str,
        factors: sparse.sparray,
        lower: Numbers,
        upper: Numbers,
        cost: Numbers = 0.0,
    ) -> Self:
        """With one more family of columns. `factors` is (row, new column)."""
        old, zero = self.program, np.zeros(factors.shape[1])
        program = replace(
            old,
            matrix=sparse.hstack([old.matrix, factors], format="csr"),
            cost=np.append(old.cost, zero + cost),
            curvature=np.append(old.curvature, zero),
            lower=np.append(old.lower, zero + lower),
            upper=np.append(old.upper, zero + upper),
        )
        added = {name: len(old.cost) + np.arange(len(zero))}
        return replace(self, program=program, columns=Families(self.columns | added))

    def with_free_columns(self, name: str, lower: Array, upper: Numbers) -> Self:
        """With columns that no row holds yet."""
        nowhere = sparse.csr_array((len(self.program.row_lower), len(lower)))
        return self.with_columns(name, nowhere, lower, upper)

    def with_rows(self, name: str, factors: sparse.sparray, lower: Numbers, upper: Numbers) -> Self:
        """With one more family of rows. `factors` is (new row, column)."""
        old, zero = self.program, np.zeros(factors.shape[0])
        program = replace(
            old,
            matrix=sparse.vstack([old.matrix, factors], format="csr"),
            row_lower=np.append(old.row_lower, zero + lower),
            row_upper=np.append(old.row_upper, zero + upper),
        )
        added = {name: len(old.row_lower) + np.arange(len(zero))}
        return replace(self, program=program, rows=Families(self.rows | added))

    def selector_rows(self, columns: Array) -> sparse.csr_array:
        """Rows that each hold one of these columns."""
        return incidence(columns.ravel(), len(self.program.cost)).T.tocsr()
