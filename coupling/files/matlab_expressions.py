"""The plain arithmetic of MATLAB, worked out here: numbers, matrices, indices and a few functions.

A value is a matrix (always with two axes), a text, a cell (a list of rows) or a struct (a dict).
"""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from coupling.labelled import Array

TEXT = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""
MOST_NUMBERS = 5e7  # in one matrix
_TOKEN = re.compile(
    rf"([ \t\f]*)(?:(?P<plain>\[[-+\d.eE\s;,InfNa]*\])|(?P<text>{TEXT})"
    r"|(?P<number>(?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)|(?P<name>[A-Za-z]\w*)"
    r"|(?P<sign>[=~!<>]=|&&|\|\||\.[*/^']|[^ \t\f]))"
)
_BINARY: list[dict[str, Any]] = [  # from the loosest to the tightest; None stands for the colon
    {"||": np.logical_or, "|": np.logical_or},
    {"&&": np.logical_and, "&": np.logical_and},
    {"==": np.equal, "~=": np.not_equal, "!=": np.not_equal, "<": np.less, ">": np.greater}
    | {"<=": np.less_equal, ">=": np.greater_equal},
    {":": None},
    {"+": np.add, "-": np.subtract},
    {"*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide},
]
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_CONSTANTS |= {"true": True, "false": False}


class Unreadable(Exception):
    """Code that is not plain arithmetic. It also stands in for a value that such code gives."""


class Budget:
    """How many numbers a file may have worked out, so that a short one can't take long."""

    def __init__(self, characters: int) -> None:
        self._left = 5e6 + 1000 * characters

    def charged(self, value: Any) -> Any:
        """The value, once its size has been taken from the budget."""
        self._left -= getattr(value, "size", 0)
        if self._left < 0:
            raise Unreadable("it works out far more numbers than a case of its size needs")
        return value


def matrix(value: Any) -> Array:
    if isinstance(value, str | list | dict | slice):
        raise Unreadable("a number is wanted")
    return np.atleast_2d(value)


def checked_shape(*sizes: float) -> tuple[int, ...]:
    """The sizes as whole numbers, unless a matrix of that shape would be too large."""
    if not np.prod(np.maximum(sizes, 1.0)) <= MOST_NUMBERS:
        raise Unreadable(f"a matrix would have more than {MOST_NUMBERS:g} numbers")
    return tuple(max(int(size), 0) for size in sizes)


def _shape(*sizes: Array) -> tuple[int, ...]:
    lengths = np.concatenate([size.ravel() for size in sizes])
    rows, columns = np.repeat(lengths, 2) if len(lengths) == 1 else lengths
    return checked_shape(rows, columns)


def _along_a_vector(reduce: Callable[..., Any], pairwise: Any = None) -> Callable[..., Any]:
    """As MATLAB's `max`: over a vector, down each column of a matrix, or between two values."""
    return lambda x, y=None: (
        reduce(x, axis=None if 1 in x.shape else 0) if y is None else _elementwise(pairwise, x, y)
    )


def _elementwise(operation: Any, left: Array, right: Array) -> Array:
    checked_shape(*np.broadcast_shapes(left.shape, right.shape))
    return operation(1.0 * left, 1.0 * right)


def _find(x: Array) -> Array:
    return (1.0 + np.flatnonzero(x.T)).reshape((1, -1) if len(x) == 1 else (-1, 1))


def _repmat(x: Array, *sizes: Array) -> Array:
    checked_shape(x.size, *_shape(*sizes))
    return np.tile(x, _shape(*sizes))


_ELEMENTWISE = "sqrt sin cos tan exp log log10 abs floor ceil isinf isnan asin acos atan"
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: (lambda x, name=name: getattr(np, name)(1.0 * x)) for name in _ELEMENTWISE.split()},
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "zeros": lambda *sizes: np.zeros(_shape(*sizes)),
    "ones": lambda *sizes: np.ones(_shape(*sizes)),
    "size": lambda x, axis=None: np.array(x.shape, float)[
        ... if axis is None else index_positions(axis)
    ],
    "length": lambda x: float(max(x.shape) * bool(x.size)),
    "numel": lambda x: float(x.size),
    "isempty": lambda x: not x.size,
    "find": _find,
    "repmat": _repmat,
    "sum": _along_a_vector(np.sum),
    "any": _along_a_vector(np.any),
    "all": _along_a_vector(np.all),
    "min": _along_a_vector(np.nanmin, np.fmin),
    "max": _along_a_vector(np.nanmax, np.fmax),
}


def index_positions(index: Any, size: int = 0) -> Array:
    """An index of MATLAB's, which counts from 1 or marks with true, as positions."""
    if isinstance(index, slice):
        return np.arange(size)
    index = matrix(index).T.ravel()
    if index.dtype == bool:
        return np.flatnonzero(index)
    if ((index < 1) | (index % 1 != 0) | (index > MOST_NUMBERS)).any():
        raise Unreadable("an index is no whole number from 1")
    return index.astype(int) - 1


def _indexed(values: Array, indices: list[Any]) -> Array:
    if len(indices) == 2:
        rows, columns = map(index_positions, indices, values.shape)
        checked_shape(len(rows), len(columns))
        return values[np.ix_(rows, columns)]
    (index,) = indices
    picked = values.T.ravel()[index_positions(index, values.size)]
    if isinstance(index, slice):
        return picked[:, None]
    if index.dtype != bool and (1 not in values.shape or 1 not in index.shape or values.size == 1):
        return picked.reshape(index.shape, order="F")
    return picked[None] if len(values) == 1 else picked[:, None]


@dataclass(frozen=True, slots=True)
class _Token:
    kind: str
    text: str
    is_spaced: bool


class Expression:
    """Works out the values in one statement's text, from left to right, by recursive descent."""

    def __init__(self, text: str, variables: dict[str, Any], budget: Budget) -> None:
        self._tokens = [
            _Token(str(match.lastgroup), match[str(match.lastgroup)], bool(match[1]))
            for match in _TOKEN.finditer(text)
        ]
        self._tokens += [_Token("end", "", False)] * 2
        self._position, self._variables, self._budget = 0, variables, budget
        self._in_brackets, self._last_index = False, np.nan

    @property
    def next(self) -> _Token:
        return self._tokens[self._position]

    def accept(self, *texts: str) -> str:
        """Step over the next token if it is one of these signs, and give it."""
        if self.next.kind != "sign" or self.next.text not in texts:
            return ""
        self._position += 1
        return self._tokens[self._position - 1].text

    def name(self) -> str:
        if self.next.kind != "name":
            raise self._unexpected()
        self._position += 1
        return self._tokens[self._position - 1].text

    def to_end(self) -> Any:
        """The value of all that is left."""
        value = self._value()
        if self.next.kind != "end":
            raise self._unexpected()
        return value

    def indices(self, shape: tuple[int, ...] | None) -> list[Any]:
        """The values up to the closing parenthesis. `shape` gives `end` its meaning."""
        outer, self._in_brackets = (self._in_brackets, self._last_index), False
        values: list[Any] = []
        while not self.accept(")"):
            if values and not self.accept(","):
                raise self._unexpected()
            if shape is not None:
                is_linear = not values and not self._has_another_index()
                self._last_index = int(np.prod(shape)) if is_linear else shape[len(values)]
            values.append(slice(None) if self.accept(":") else self._value())
        self._in_brackets, self._last_index = outer
        return values

    def _has_another_index(self) -> bool:
        depth = 0
        for token in self._tokens[self._position :]:
            depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
            if depth < 0 or (depth == 0 and token.text == ","):
                break
        return depth == 0

    def _unexpected(self) -> Unreadable:
        text = self.next.text[:20]
        return Unreadable(f"{text!r} is not expected there" if text else "it ends too soon")

    def _operator(self, *texts: str) -> str:
        """In brackets, `a -b` is two numbers, while `a - b` and `a-b` are one."""
        is_unary = self.next.is_spaced and not self._tokens[self._position + 1].is_spaced
        if self._in_brackets and is_unary and self.next.text in "+-":
            return ""
        return self.accept(*texts)

    def _value(self, level: int = 0) -> Any:
        """An expression whose operators bind at least as tightly as those of `_BINARY[level]`."""
        if level == len(_BINARY):
            return self._signed(self._power)
        left = self._value(level + 1)
        while sign := self._operator(*_BINARY[level]):
            left, right = matrix(left), matrix(self._value(level + 1))
            if sign == ":":
                step, last = (right, self._value(level + 1)) if self.accept(":") else (1.0, right)
                first, step, last = (matrix(bound).item() for bound in (left, step, last))
                (count,) = checked_shape((last - first) / step + 1 + 1e-10)
                left = first + step * np.arange(float(count))[None]
            elif sign in ("*", "/") and right.size != 1 and (sign == "/" or left.size != 1):
                raise Unreadable(f"{sign!r} of two matrices is not worked out")
            else:
                left = _elementwise(_BINARY[level][sign], left, right)
            self._budget.charged(left)
        return left

    def _signed(self, operand: Callable[[], Any]) -> Any:
        if not (sign := self.accept("+", "-", "~", "!")):
            return operand()
        value = self._budget.charged(matrix(self._signed(operand)))
        return value == 0 if sign in "~!" else value * float(f"{sign}1")

    def _power(self) -> Any:
        value = self._budget.charged(self._operand())
        while sign := self.accept("^", ".^", "'", ".'"):
            if "'" in sign:
                is_cell = isinstance(value, list)
                value = list(map(list, zip(*value, strict=True))) if is_cell else matrix(value).T
                continue
            base, exponent = matrix(value), matrix(self._signed(self._operand))
            if sign == "^" and base.size * exponent.size != 1:
                raise Unreadable("'^' of a matrix is not worked out")
            value = self._budget.charged(_elementwise(np.power, base, exponent))
        return value

    def _operand(self) -> Any:
        token = self.next
        if opening := self.accept("[", "{"):
            return self._bracketed(opening)
        if self.accept("("):
            (value,) = self.indices(None)
            return value
        if token.kind in ("sign", "end"):
            raise self._unexpected()
        self._position += 1
        if token.kind == "number":
            return matrix(float(re.sub("[dD]", "e", token.text)))
        if token.kind == "text":
            return token.text[1:-1].replace("''", "'")
        return self._number_table(token.text) if token.kind == "plain" else self._named(token.text)

    def _named(self, name: str) -> Any:
        if name == "end":
            return matrix(float(self._last_index))
        if name in _FUNCTIONS and name not in self._variables and self.accept("("):
            return matrix(_FUNCTIONS[name](*map(matrix, self.indices(None))))
        if name not in self._variables and name not in _CONSTANTS:
            raise Unreadable(f"{name!r} is not known")
        value = self._variables[name] if name in self._variables else matrix(_CONSTANTS[name])
        while isinstance(value, dict) and self.accept("."):
            if (name := self.name()) not in value:
                raise Unreadable(f"the field {name!r} is not known")
            value = value[name]
        if isinstance(value, Unreadable):
            raise value
        if not (self._in_brackets and self.next.is_spaced) and self.accept("("):
            return _indexed(matrix(value), self.indices(matrix(value).shape))
        return value

    def _number_table(self, text: str) -> Array:
        """The quick way through a table of numbers."""
        rows = [row.replace(",", " ").split() for row in re.split("[;\n]", text[1:-1])]
        rows = [row for row in rows if row]
        with suppress(ValueError):
            return np.array(rows, dtype=float) if rows else np.zeros((0, 0))
        return Expression(f"{text[1:-1]}]", self._variables, self._budget)._bracketed("[")

    def _bracketed(self, opening: str) -> Any:
        outer, self._in_brackets = self._in_brackets, True
        rows: list[list[Any]] = [[]]
        while not self.accept("]" if opening == "[" else "}"):
            if self.accept(";", "\n"):
                rows.append([])
            elif not self.accept(","):
                rows[-1].append(self._value())
        self._in_brackets, rows = outer, [row for row in rows if row]
        if opening == "{" or any(isinstance(part, str) for row in rows for part in row):
            return rows
        filled = [[part for part in map(matrix, row) if part.size] for row in rows]
        checked_shape(sum(part.size for row in filled for part in row))
        joined = [np.hstack(row) for row in filled if row]
        for number, row in enumerate(joined, 1):
            if row.shape[1] != joined[0].shape[1]:
                raise Unreadable(f"its row {number} differs in length from the first")
        return np.vstack(joined) if joined else np.zeros((0, 0))
