"""What a field of a message may hold. `encoding.py` refuses anything else.

An array's field names its dims, as in `Annotated[Array, numbers("period tie")]`. One name stands
for one length throughout a request and its reply. A digit is that length, and "_" is any.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated


@dataclass(frozen=True)
class Holds:
    kinds: str  # numpy's letters for them
    dims: tuple[str, ...]
    may_be_infinite: bool = False
    may_be_nan: bool = False


def numbers(dims: str = "", *, inf: bool = False, nan: bool = False) -> Holds:
    """They are finite, unless `inf` or `nan` allows otherwise."""
    return Holds("f", tuple(dims.split()), inf, nan)


def integers(dims: str) -> Holds:
    return Holds("i", tuple(dims.split()))


def flags(dims: str) -> Holds:
    return Holds("b", tuple(dims.split()))


def texts(dims: str) -> Holds:
    return Holds("O", tuple(dims.split()))


def times(dims: str) -> Holds:
    """Dates, or numbers that count hours."""
    return Holds("Mif", tuple(dims.split()))


Limit = Annotated[float, numbers(inf=True)]
#: NaN where it isn't known.
Estimate = Annotated[float, numbers(inf=True, nan=True)]
