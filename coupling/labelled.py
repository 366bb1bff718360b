"""Small helpers for plain arrays, graphs, and the labels of elements and areas."""

from __future__ import annotations

import hashlib
import itertools
import re
import unicodedata
from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]

#: The largest power or price that is taken as meant. A limit beyond it is no limit.
LARGEST = 1e12
#: Where flows must follow from angles, a branch with no reactance gets this many times the typical
#: susceptance.
RIGID = 1e10
_TABLES = (
    *("bus", "line", "trafo", "trafo3w", "impedance", "dcline", "switch"),
    *("ext_grid", "gen", "sgen", "load", "storage", "shunt", "ward", "xward", "motor", "unserved"),
)


def arrays(data: xr.Dataset) -> SimpleNamespace:
    """Every variable and coordinate of a dataset as an attribute that holds a plain array."""
    return SimpleNamespace(
        **{str(name): variable.values for name, variable in data.variables.items()}
    )


def positions(labels: Any, wanted: Any) -> Array:
    """Where each wanted label stands among the labels, or -1. Labels are text or numbers."""
    labels, wanted = (np.asarray(values, object).tolist() for values in (labels, wanted))
    position = dict(zip(labels, itertools.count()))  # quicker to make than a pandas Index
    if len(position) < len(labels):
        raise ValueError("A label stands twice, so it has no one position.")
    return np.fromiter(map(position.get, wanted, itertools.repeat(-1)), np.intp, len(wanted))


def incidence(row: Array, rows: int, weight: Array | float = 1.0) -> sparse.csr_array:
    """A matrix whose column k holds `weight[k]` in `row[k]`, or nothing where that is -1."""
    kept = np.flatnonzero(row >= 0)
    values = np.broadcast_to(np.asarray(weight, dtype=float), row.shape)[kept]
    return sparse.csr_array((values, (row[kept], kept)), shape=(rows, len(row)))


def total_by(group: Array, values: Array, groups: int) -> Array:
    """The sum of the values in each group, leaving out group -1. It is over the last axis."""
    if values.ndim > 1:
        return np.asarray(values @ incidence(group, groups).T)
    kept = group >= 0
    return np.bincount(group[kept], values[kept], groups).astype(float)


def or_else(values: Array, fallback: ArrayLike) -> Array:
    """The values, with the fallback where they are NaN."""
    return np.where(np.isnan(values), fallback, values)


def components(size: int, start: Array, end: Array) -> Array:
    """The connected component of each vertex, numbered from 0, given the edges."""
    graph = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def closes_a_loop(start: Array, end: Array) -> Array:
    """For each edge: whether the edges before it already join its ends."""
    joined = DisjointSet(np.unique(np.append(start, end)).tolist())
    return np.array([not joined.merge(*ends) for ends in zip(start, end, strict=True)], dtype=bool)


def typical(values: Array, default: float = 1.0) -> float:
    """The median size of the values that are finite and not zero."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.median(sizes)) if sizes.size else default


def weighted_median(values: Array, weights: Array) -> float:
    """The lower one if there are two, and 0 if nothing has a weight."""
    if not weights.any():
        return 0.0
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def fingerprint(parts: Iterable[Array]) -> bytes:
    """A SHA-256 digest of the arrays' values."""
    digest = hashlib.sha256()
    for array in parts:
        content = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
        digest.update(content + b"|")
    return digest.digest()


def area_key(label: Any) -> str:
    """One spelling for an area's label, under which 1, 1.0 and "1" are the same area."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label).strip()


def table_of(label: str) -> str:
    """The pandapower table of a label such as "gen:3" or "A/gen:3"."""
    return label.partition(":")[0].rpartition("/")[2]


def is_of(labels: Iterable[str], *tables: str) -> Array:
    """By label: whether its element is in one of these pandapower tables."""
    return np.array([table_of(label) in tables for label in labels], dtype=bool)


def label_order(labels: Array) -> Array:
    """The order that sorts labels by table, as a net is read, and then "gen:2" before "gen:10"."""

    def key(label: str) -> tuple[int, list[Any]]:
        table, parts = table_of(label), re.split(r"(\d+)", label)
        rank = _TABLES.index(table) if ":" in label and table in _TABLES else 0
        return rank, [int(part) if k % 2 else part for k, part in enumerate(parts)]

    keys = [key(str(label)) for label in labels]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)


def plain_name(name: Any) -> str:
    """One spelling for a column's name, whatever its letter case and spaces."""
    return re.sub(r"[\s_-]+", "_", str(name).strip().casefold())


def name_key(name: Any) -> str:
    """One spelling for a name, whatever its letter case, spaces, last dot and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", area_key(name)).casefold().split()).rstrip(".")
