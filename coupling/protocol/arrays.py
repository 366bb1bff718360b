"""Arrays in encoded messages: as msgpack's plain data, and back with every check of `fields.py`.

An array is a map of its `shape`, its `type`, its `order` in memory, and its `data`. Numbers are
little-endian bytes, and texts are a list. The order is kept, as it decides how sums are rounded,
and so a market comes out the same to the last bit wherever its areas run.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.protocol.fields import Holds, integers, numbers

#: By dim: its length, as far as a request and its reply have shown it.
Lengths = dict[str, int]

_DATES = tuple(f"<M8[{unit}]" for unit in ("s", "ms", "us", "ns"))
_TYPES = {"f": ("<f8",), "i": ("<i8",), "b": ("|b1",), "O": ("|O",), "M": _DATES}
_LONGEST_DIM = 10**8
LARGEST_NUMBER = 1e100  # far beyond any power or cost, and its square is still finite


class Malformed(Exception):
    """A message that is not what its type says. The text says what is wrong, and quotes nothing."""


def entries(data: Any, *names: str) -> list[Any]:
    """The values of a map that has just these keys."""
    if not isinstance(data, dict) or data.keys() != set(names):
        raise Malformed(f"it must be a map of {', '.join(names) or 'nothing'}")
    return [data[name] for name in names]


def check_numbers(values: Array, holds: Holds) -> None:
    if (is_allowed := np.abs(values) <= LARGEST_NUMBER).all():
        return
    is_allowed |= np.isinf(values) & holds.may_be_infinite | np.isnan(values) & holds.may_be_nan
    if not is_allowed.all():
        raise Malformed("it has a number that is not finite, or is far too large")


def plain_array(array: Array, holds: Holds) -> dict[str, Any]:
    kind = array.dtype.kind if array.dtype.kind in holds.kinds else holds.kinds[0]
    name = array.dtype.str if kind == "M" else _TYPES[kind][0]
    order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
    flat = array.astype(name, copy=False).ravel(order)
    data = flat.tolist() if kind == "O" else flat.tobytes()
    return {"shape": list(array.shape), "type": name, "order": order, "data": data}


def checked_array(data: Any, holds: Holds, lengths: Lengths) -> Array:
    shape, name, order, content = entries(data, "shape", "type", "order", "data")
    _check_shape(shape, holds, lengths)
    if name not in [name for kind in holds.kinds for name in _TYPES[kind]] or order not in (
        "C",
        "F",
    ):
        raise Malformed("its array is of the wrong type")
    dtype, size = np.dtype(name), math.prod(shape)
    if dtype.kind == "O":
        is_text = isinstance(content, list) and all(isinstance(text, str) for text in content)
        if not is_text or len(content) != size:
            raise Malformed("its texts don't fill its shape")
        return np.array(content, object).reshape(shape, order=order)
    if not isinstance(content, bytes) or len(content) != size * dtype.itemsize:
        raise Malformed("its data doesn't fill its shape")
    flat = (
        np.frombuffer(content, np.uint8) > 0 if dtype.kind == "b" else np.frombuffer(content, dtype)
    )
    if dtype.kind == "f":
        check_numbers(flat, holds)
    if dtype.kind == "M" and np.isnat(flat).any():
        raise Malformed("it has a time that is no date")
    return flat.copy().reshape(shape, order=order)


def plain_matrix(matrix: sparse.csr_array) -> dict[str, Any]:
    return {
        "shape": [int(length) for length in matrix.shape],
        "values": plain_array(matrix.data, numbers("_")),
        "columns": plain_array(matrix.indices, integers("_")),
        "row_starts": plain_array(matrix.indptr, integers("_")),
    }


def checked_matrix(data: Any, holds: Holds, lengths: Lengths) -> sparse.csr_array:
    """scipy trusts a matrix's indices, and would read beyond its memory. So they are checked."""
    shape, values, columns, starts = entries(data, "shape", "values", "columns", "row_starts")
    _check_shape(shape, holds, lengths)
    of_parts = {"start": shape[0] + 1}
    values = checked_array(values, numbers("value"), of_parts)
    columns = checked_array(columns, integers("value"), of_parts)
    starts = checked_array(starts, integers("start"), of_parts)
    is_rising = starts[0] == 0 and starts[-1] == len(values) and (starts[1:] >= starts[:-1]).all()
    if not is_rising or ((columns < 0) | (columns >= shape[1])).any():
        raise Malformed("its matrix has entries outside its shape")
    return sparse.csr_array(
        (values, columns.astype(np.int32), starts.astype(np.int32)), tuple(shape)
    )


def _check_shape(shape: Any, holds: Holds, lengths: Lengths) -> None:
    if not isinstance(shape, list) or len(shape) != len(holds.dims):
        raise Malformed(f"its array must have {len(holds.dims)} dims")
    for dim, length in zip(holds.dims, shape, strict=True):
        if type(length) is not int or not 0 <= length <= _LONGEST_DIM:
            raise Malformed("its array has no valid shape")
        expected = (
            int(dim) if dim.isdigit() else length if dim == "_" else lengths.setdefault(dim, length)
        )
        if length != expected:
            raise Malformed(f"its array has {length} along {dim!r}, where {expected} belong")
    if math.prod(length or 1 for length in shape) > _LONGEST_DIM**2:
        raise Malformed("its array has no valid shape")
