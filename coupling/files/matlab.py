"""The variables that an `.m` file sets. The file is never run: each statement is worked out here.

Assignments and `if` are understood, and a few calls are known to be harmless. The rest is refused.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from coupling.files.matlab_expressions import (
    TEXT,
    Budget,
    Expression,
    Unreadable,
    checked_shape,
    index_positions,
    matrix,
)
from coupling.labelled import Array

#: What MATPOWER's functions of these names return, in order, with a number where it isn't the next.
_COLUMN_NAMES = {
    "idx_bus": "PQ PV REF NONE BUS_I=1 BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF=14 QF PT "
    "QT MU_SF MU_ST ANGMIN=12 ANGMAX MU_ANGMIN=20 MU_ANGMAX",
    "idx_gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX=22 MU_PMIN MU_QMAX "
    "MU_QMIN PC1=11 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_cost": "PW_LINEAR POLYNOMIAL MODEL=1 STARTUP SHUTDOWN NCOST COST",
}
_HARMLESS = re.compile(
    r"(clc|close|format|disp|fprintf|warning|tic|toc)\b[^=]*|(disp|fprintf|warning)\s*\(.*\)"
    r"|(\w+)\s*=\s*toggle_(dcline|iflims)\s*\(\s*\3\s*,\s*'on'\s*\)",  # these are always on here
    re.DOTALL,
)
_RUNS_CODE = re.compile(r"\b(eval\w*|assignin|feval|run|load|source|cellfun|arrayfun)\s*\(")
_STATEMENT_MARKS = re.compile(rf"""\[[^\[\](){{}}'"]*\]|{TEXT}|[\[\](){{}};,\n]""")
_EVALUATION_ERRORS = (
    Unreadable,
    ValueError,
    TypeError,
    IndexError,
    ZeroDivisionError,
    RecursionError,
)


def read_variables(text: str) -> tuple[dict[str, Any], list[str]]:
    """The variables at the end of the file, and the names of those that its function returns.

    A value that can't be worked out is an `Unreadable`, which matters only if it is used.
    """
    script = _Script(Budget(len(text)))
    with np.errstate(all="ignore"):
        for line, statement in _statements(_without_comments(text)):
            shown = " ".join(statement[:200].split())
            script.location = f"line {line}, `{shown[:60]}{'...' * (len(shown) > 60)}`"
            try:
                if not script.follow(statement):
                    break
            except _EVALUATION_ERRORS as error:
                raise script.located(error) from None
    return script.variables, script.outputs


def _without_comments(text: str) -> str:
    """A form feed stands for the end of a line that is continued."""
    blocks = r"(?ms)^[ \t]*[%#]\{[ \t]*$.*?(?:^[ \t]*[%#]\}[ \t]*$|\Z)"
    text = re.sub(blocks, _blanked, text)
    return re.sub(
        rf"(?=['\"%#.])(?:({TEXT})|[%#].*|(\.\.\..*\n))",
        lambda match: match[1] or "\f" * bool(match[2]),
        text,
    )


def _blanked(block: re.Match[str]) -> str:
    """A block comment that is never closed is only a line's comment."""
    is_closed = block[0].rstrip(" \t").endswith(("%}", "#}"))
    return "\n" * block[0].count("\n") if is_closed else block[0]


def _statements(text: str) -> Iterator[tuple[int, str]]:
    depth, start, line = 0, 0, 1
    for token in _STATEMENT_MARKS.finditer(text + "\n"):
        depth += (token[0] in ("[", "(", "{")) - (token[0] in ("]", ")", "}"))
        if depth <= 0 and token[0] in (";", ",", "\n"):
            if statement := text[start : token.start()].strip():
                yield line, statement
            line += sum(text.count(mark, start, token.end()) for mark in "\n\f")
            start = token.end()
    if unclosed := text[start:].strip():
        raise Unreadable(f"line {line}, `{unclosed.split()[0]}`: a bracket is never closed")


def _column_numbers(function: str) -> dict[str, Array]:
    numbers, number = {}, 0.0
    for name, _, explicit_number in (
        entry.partition("=") for entry in _COLUMN_NAMES[function].split()
    ):
        number = float(explicit_number or number + 1)
        numbers[name] = matrix(number)
    return numbers


class _Script:
    """The state of a file that is followed statement by statement."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self.variables: dict[str, Any] = {}
        self.outputs: list[str] = []
        self.location = ""
        self._blocks: list[str] = []  # for each open block: "taken", "waiting" or "done"

    def located(self, error: Exception) -> Unreadable:
        """The error with the line and statement that it arose in, unless it has them already."""
        is_located = str(error).startswith("line ")
        return Unreadable(str(error) if is_located else f"{self.location}: {error}")

    def follow(self, statement: str) -> bool:
        """Take one statement, and say whether to go on."""
        keyword, remainder = re.findall(r"(?s)(\w*)(.*)", statement)[0]
        blocks = self._blocks
        is_live = all(block == "taken" for block in blocks)
        if keyword == "function":
            if self.outputs or self.variables:  # the next function of the file
                return False
            self.outputs = re.findall(r"\w+", remainder.rpartition("=")[0])
        elif keyword == "if":
            blocks.append(self._block_state(remainder) if is_live else "done")
        elif keyword in ("else", "elseif"):
            is_waiting = blocks[-1] == "waiting"
            blocks[-1] = (
                self._block_state(remainder if keyword == "elseif" else "1")
                if is_waiting
                else "done"
            )
            return keyword == "elseif" or not remainder or self.follow(remainder.strip())
        elif re.fullmatch(r"end(if|for|while|switch|function)?", statement):
            del blocks[-1:]
        elif not is_live:
            blocks += ["done"] * (keyword in ("for", "while", "switch", "try"))
        elif keyword == "return":
            return False
        else:
            self._evaluate(keyword, remainder, statement)
        return True

    def _block_state(self, condition: str) -> str:
        value = matrix(Expression(condition, self.variables, self._budget).to_end())
        return "taken" if value.size and value.all() else "waiting"

    def _evaluate(self, keyword: str, remainder: str, statement: str) -> None:
        columns = re.fullmatch(r"\[([\w\s,~]*)\]\s*=\s*(idx_\w+)(\s*\(\))?", statement)
        if columns and columns[2] in _COLUMN_NAMES:
            names = re.findall(r"\w+|~", columns[1])
            self.variables |= zip(names, _column_numbers(columns[2]).values(), strict=False)
        elif keyword == "define_constants":
            for function in _COLUMN_NAMES:
                self.variables |= _column_numbers(function)
        elif keyword in ("clear", "clearvars") and re.fullmatch(r"[\w\s]*", remainder):
            for name in set(remainder.split()) - {"all"} or list(self.variables):
                self.variables.pop(name, None)
        elif keyword in ("for", "while", "switch", "try") or not keyword:
            raise Unreadable("only assignments and `if` are followed")
        elif not _HARMLESS.fullmatch(statement) or _RUNS_CODE.search(statement):
            self._assign(statement)

    def _assign(self, statement: str) -> None:
        code, struct = Expression(statement, self.variables, self._budget), self.variables
        name = code.name()
        while code.accept("."):
            if isinstance(inner := struct.get(name, {}), Unreadable):
                raise inner
            struct[name] = dict(inner)  # a copy, as another variable may share it
            struct, name = struct[name], code.name()
        old = struct.get(name, np.zeros((0, 0)))
        if isinstance(old, Unreadable) and code.next.text == "(":
            raise old
        indices = code.indices(matrix(old).shape) if code.accept("(") else None
        is_cell_entry = code.next.text == "{"
        if not is_cell_entry and not code.accept("="):
            raise Unreadable(f"{name!r} is not known")
        try:
            if is_cell_entry:
                raise Unreadable("an entry of a cell is not set")
            value = code.to_end()
            if indices is not None:
                value = self._budget.charged(_assigned(old, indices, matrix(value)))
            struct[name] = value
        except _EVALUATION_ERRORS as error:
            if _RUNS_CODE.search(statement):
                raise
            self._budget.charged(None)  # once that is spent, no later statement is tried
            struct[name] = self.located(error)


def _assigned(old: Array, indices: list[Any], value: Array) -> Array:
    """The matrix with the value at these indices. It may grow, and `[]` deletes."""
    if len(indices) == 1:
        flat = _assigned(old.T.reshape(-1, 1), [indices[0], slice(None)], value.T.reshape(-1, 1))
        return flat.reshape(old.shape, order="F")
    rows, columns = map(index_positions, indices, old.shape if old.size else value.shape)
    if value.shape == (0, 0):
        if not any(isinstance(index, slice) for index in indices):
            raise Unreadable("only whole rows or columns can be deleted")
        whole_rows = isinstance(indices[1], slice)
        return np.delete(old, rows if whole_rows else columns, 0 if whole_rows else 1)
    needed_shape = 1 + rows.max(initial=-1), 1 + columns.max(initial=-1)
    new = np.zeros(checked_shape(*np.maximum(old.shape, needed_shape)))
    new[: len(old), : old.shape[1]] = old
    block_shape = checked_shape(len(rows), len(columns))
    if (
        value.size != 1
        and value.shape != block_shape
        and not (1 in block_shape and value.T.shape == block_shape)
    ):
        raise Unreadable("the two sides differ in size")
    new[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(block_shape)
    return new
