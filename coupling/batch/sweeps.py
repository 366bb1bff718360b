"""One market under every combination of some settings."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.batch.digests import black_box_digest, constraints_digest, digest, market_digests
from coupling.batch.points import (
    PointSolver,
    split_keywords,
    warn_of_points,
)
from coupling.batch.runner import run_batches
from coupling.batch.saved import Batch
from coupling.batch.upgrade import upgraded_point
from coupling.checks import check_count
from coupling.coordinator.choice import Method
from coupling.coordinator.run import Mechanism
from coupling.errors import Faults, InputError, warn
from coupling.grid.data import Grid
from coupling.grid.profiles import NO_PROFILES
from coupling.grid.read import read_net
from coupling.labelled import Array
from coupling.market.horizons import Horizons
from coupling.market.preparing import prepared
from coupling.market.rounds import Hosting
from coupling.model.settings import Settings
from coupling.results.attributes import attributes, described_value
from coupling.results.schedules import earlier_schedules
from coupling.results.schema import COORDINATES, PURE, storable, to_dataset
from coupling.transport.cluster import WAIT_S, Cluster

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_POINTS = 100_000
_LISTS = (list, tuple, range, np.ndarray, pd.Index)


def sweep(
    net: pandapowerNet | Sequence[pandapowerNet] | Mapping[Any, pandapowerNet],
    *,
    client: Any = None,
    wait_s: float = WAIT_S,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Clear and settle the net under each combination of the settings that are given as lists.

    The settings are those of `couple`, and `mechanism` may also be "central". Each list becomes a
    dim of the dataset. A point that is infeasible or doesn't converge has that as its `status`,
    with a `reason`, and the rest go on. To sweep `contingencies`, give `[None, "all"]` or lists.

    Args:
        net: One net, or a list or a mapping of several, which become the dim `net`.
        client: A `dask.distributed.Client` to spread the points over.
        wait_s: How long to wait while that cluster has no workers.
        checkpoint: A folder to save finished points in, and to resume from.
        progress: Whether to show a progress bar with the time left.
    """
    nets = _named(net)
    lists = {name: values for name, values in settings.items() if _is_swept(name, values)}
    count = math.prod(map(_length, [nets or [net], *lists.values()]))
    check_count("The number of points", max(count, 0), least=0, most=MOST_POINTS)
    swept = {name: list(values) for name, values in lists.items()}
    labels = {"net": _labels("net", list(nets))} if nets else {}
    labels |= {name: _labels(name, values) for name, values in swept.items()}
    points = [
        point
        for own in (nets.values() if nets else [net])
        for point in _points(own, settings, swept)
    ]
    for note in (notes := dict.fromkeys(note for grid, *_ in points for note in grid.notes)):
        warn(note)

    def inputs() -> dict[str, str]:
        by_point = [market_digests(*point) for point in points]
        digests = {name: digest([own[name] for own in by_point]) for name in by_point[0]}
        boxed = next((point for point in points if point[2].markets), points[0])
        return digests | black_box_digest(boxed[2], partial(_point, *boxed, True))

    batches = [
        Batch(
            partial(_point, grid, market, method, client is None),
            1,
            partial(upgraded_point, grid, market, method),
            partial(constraints_digest, [grid], market),
        )
        for grid, market, method in points
    ]
    cluster = None if client is None else Cluster(client, wait_s)
    ds = _combined(run_batches(batches, inputs, cluster, checkpoint, progress), labels)
    warn_of_points(ds, notes)
    return ds


def _named(net: Any) -> dict[Any, pandapowerNet]:
    """Several nets by their labels, or none if there is just one. A net is a mapping too."""
    if isinstance(net, list | tuple):
        names = [str(getattr(own, "name", "") or "net") for own in net]
        net = dict(zip(_numbered(names), net, strict=True))
    if not isinstance(net, Mapping) or hasattr(net, "bus"):
        return {}
    if not net:
        raise InputError("net is empty. Give one net, or a list or a mapping of several.")
    return dict(net)


def _points(
    net: pandapowerNet, settings: dict[str, Any], swept: dict[str, list[Any]]
) -> Iterator[tuple[Grid, Settings, Method]]:
    """The net is read once for each way of dividing it into areas."""
    read: dict[int, Grid] = {}
    for values in itertools.product(*swept.values()):
        market, method = split_keywords(settings | dict(zip(swept, values, strict=True)))
        market = market.for_net(net)
        faults, key = Faults(), id(market.areas)
        if key not in read:
            read[key] = read_net(net, market.areas, faults)
        grid = prepared(read[key], market, method, faults, False)
        if isinstance(market.day_ahead, xr.Dataset):
            earlier_schedules(market.day_ahead, grid)  # one that doesn't fit fails at once
        yield grid, market, method


def _length(values: Any) -> int:
    """`len` fails on a vast range."""
    return (
        -((values.start - values.stop) // values.step) if isinstance(values, range) else len(values)
    )


def _is_swept(name: str, values: Any) -> bool:
    """A list of branches is one setting, unless it also holds None, "all" or further lists."""
    is_list = isinstance(values, _LISTS) and getattr(values, "ndim", 1) > 0
    if is_list and name in ("contingencies", "monitored"):
        return not all(isinstance(own, str) and own != "all" for own in values)
    return is_list


def _labels(name: str, values: list[Any]) -> Array:
    """Numbers as they are, and anything else as text, numbered where two would read alike."""
    if not values:
        raise InputError(f"{name} is an empty list. Give it at least one value.")
    if all(isinstance(value, Real | str) for value in values) and len(set(values)) < len(values):
        raise InputError(f"{name} lists a value twice. Give each once.")
    if all(isinstance(value, Real) for value in values):
        return np.array(values)
    texts = [str(v.name if isinstance(v, Mechanism) else described_value(v)) for v in values]
    return np.array(_numbered(texts), dtype=object)


def _numbered(texts: list[str]) -> list[str]:
    return [f"{text} #{k + 1}" if texts.count(text) > 1 else text for k, text in enumerate(texts)]


def _point(grid: Grid, settings: Settings, method: Method, threads: bool) -> xr.Dataset:
    with Horizons(grid, settings, method, Hosting(threads=threads)) as horizons:
        _, values = PointSolver(grid, horizons, method).solve(NO_PROFILES)
    return to_dataset(values, attributes(grid, settings, method))


def _combined(points: list[xr.Dataset], labels: dict[str, Array]) -> xr.Dataset:
    """One dataset with a dim for each list. An attribute that varies becomes a coordinate."""
    names = dict.fromkeys(name for point in points for name in point.attrs)
    attrs = {name: [point.attrs.get(name, "") for point in points] for name in names}
    shape = [len(values) for values in labels.values()]
    dims = {str(dim) for point in points for dim in point.dims}
    union = {
        dim: pd.unique(np.concatenate([point[dim].values for point in points if dim in point.dims]))
        for dim in dims
    }
    if union["area"].dtype == object and not all(isinstance(a, str) for a in union["area"]):
        raise InputError("areas mixes numbered and named areas. Sweep each kind on its own.")
    variables: dict[Any, xr.Variable] = {}
    examples = {name: point[name] for point in points[::-1] for name in point.variables}
    for name, first in examples.items():
        if name in union:
            variables[name] = xr.Variable(name, union[str(name)], first.attrs)
            continue
        fill = {"O": "", "U": "", "b": False, "i": -1}.get(first.dtype.kind, np.nan)
        each = [
            _widened(
                point[name] if name in point.variables else xr.full_like(first, fill), union, fill
            )
            for point in points
        ]
        if name in COORDINATES and all(own.equals(each[0]) for own in each):
            variables[name] = each[0]
        else:
            block = np.stack([own.values for own in each]).reshape((*shape, *each[0].shape))
            variables[name] = xr.Variable((*labels, *first.dims), block, first.attrs)
    coords = {
        name: variables.pop(name)
        for name in list(variables)
        if name in COORDINATES or name in union
    }
    for name, values in attrs.items():
        if len(set(values)) > 1 and name not in labels:
            mixed = any(isinstance(value, str) for value in values)
            array = np.array([str(v) for v in values], object) if mixed else np.array(values)
            coords[name] = xr.Variable(list(labels), array.reshape(shape), _described(name))
    coords |= {name: xr.Variable(name, values, _described(name)) for name, values in labels.items()}
    shared = {name: values[0] for name, values in attrs.items() if name not in coords}
    return storable(xr.Dataset(variables, coords, shared))


def _widened(array: xr.DataArray, union: dict[str, Array], fill: Any) -> xr.Variable:
    """Points with different areas have different ties, and are filled out to all of them."""
    wider = {
        str(d): union[str(d)] for d in array.dims if not np.array_equal(array[d], union[str(d)])
    }
    return (
        array.reset_coords(drop=True).reindex(wider, fill_value=fill) if wider else array
    ).variable


def _described(name: str) -> dict[str, str]:
    return {"units": "min" if name == "window_min" else PURE, "long_name": f"the setting {name}"}
