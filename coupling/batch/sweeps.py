"""One market under every combination of some settings."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from coupling.batch.corrections import was_right
from coupling.batch.digests import black_box_digest, constraints_digest, digest, market_digests
from coupling.batch.points import PointSolver, split_keywords, warn_of_points
from coupling.batch.runner import run_batches
from coupling.batch.saved import Batch
from coupling.batch.upgrade import upgraded_point
from coupling.checks import check_count
from coupling.coordinator.choice import Method
from coupling.coordinator.run import Mechanism
from coupling.errors import Faults, InputError, warn
from coupling.grid.areas import check_several
from coupling.grid.data import Grid
from coupling.grid.profiles import NO_PROFILES
from coupling.labelled import Array
from coupling.market.horizons import Horizons
from coupling.market.hosting import Hosting
from coupling.market.preparing import prepared
from coupling.model.settings import Settings
from coupling.progress import shows_progress
from coupling.results.attributes import attributes, described_value
from coupling.results.schedules import earlier_schedules
from coupling.results.schema import COORDINATES, PURE, storable, to_dataset
from coupling.transport.cluster import WAIT_S, Cluster
from coupling.transport.nets import are_neighbours, whole_grid

if TYPE_CHECKING:
    from pandapower import pandapowerNet

MOST_POINTS = 100_000
_LISTS = (list, tuple, range, np.ndarray, pd.Index)


class _Point(NamedTuple):
    grid: Grid
    settings: Settings
    method: Method


@shows_progress("reading")
def sweep(
    net: pandapowerNet | Sequence[pandapowerNet] | Mapping[Any, pandapowerNet],
    *,
    client: Any = None,
    wait_s: float = WAIT_S,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> xr.Dataset:
    """Clear and settle the net under each combination of the settings that are given as lists.

    The settings are those of `couple` for one period, so without tables, `balancing` or
    `message_log`. `mechanism` may also be "central". Each list becomes a dim of the dataset. A
    point that is infeasible or doesn't converge has that as its `status`, with a `reason`, and the
    rest go on. To sweep `contingencies`, give `[None, "all"]` or lists. To set the mechanism
    "paper" against others, give `reserve="aggregate"`, as that is the default for it alone.

    Args:
        net: One net, or a list or a mapping of several, which become the dim `net`. To couple
            separate nets, give them as one entry: `{"all": nets}`.
        client: A `dask.distributed.Client` to spread the points over.
        wait_s: How long to wait while that cluster has no workers.
        checkpoint: A folder to save finished points in, and to resume from.
    """
    nets = _nets_by_label(net)
    if are_neighbours(nets.values()):
        warn(
            "These nets share border buses, but a sweep clears each one alone. To couple them, "
            "give them as one entry: sweep({'all': nets})."
        )
    lists = {name: values for name, values in settings.items() if _is_swept(name, values)}
    count = math.prod(map(_length, [nets or [net], *lists.values()]))
    check_count("The number of points", max(count, 0), least=0, most=MOST_POINTS)
    swept = {name: list(values) for name, values in lists.items()}
    labels = {"net": _labels("net", list(nets))} if nets else {}
    labels |= {name: _labels(name, values) for name, values in swept.items()}
    points = [
        point
        for swept_net in (nets.values() if nets else [net])
        for point in _points(swept_net, settings, swept)
    ]
    for note in (notes := dict.fromkeys(note for point in points for note in point.grid.notes)):
        warn(note)

    def inputs() -> dict[str, str]:
        by_point = [market_digests(*point) for point in points]
        names = {name for point in by_point for name in point}
        digests = {name: digest([point.get(name) for point in by_point]) for name in sorted(names)}
        probe = next((point for point in points if point.method.markets), points[0])
        return digests | black_box_digest(probe.method, partial(_clear_point, *probe, True))

    batches = [
        Batch(
            partial(_clear_point, grid, market_settings, method, client is None),
            1,
            partial(upgraded_point, grid, market_settings, method),
            partial(constraints_digest, [grid], market_settings),
            partial(was_right, grid, market_settings, NO_PROFILES),
        )
        for grid, market_settings, method in points
    ]
    cluster = None if client is None else Cluster(client, wait_s)
    ds = _combined(run_batches(batches, inputs, cluster, checkpoint), labels)
    warn_of_points(ds, notes)
    return ds


def _nets_by_label(net: Any) -> dict[Any, pandapowerNet]:
    """Several nets by their labels, or none if there is just one. A net is a mapping too."""
    if isinstance(net, list | tuple):
        names = [str(getattr(member, "name", "") or "net") for member in net]
        net = dict(zip(_numbered(names), net, strict=True))
    if not isinstance(net, Mapping) or hasattr(net, "bus"):
        return {}
    if not net:
        raise InputError("net is empty. Give one net, or a list or a mapping of several.")
    return dict(net)


def _points(
    net: pandapowerNet, settings: dict[str, Any], swept: dict[str, list[Any]]
) -> Iterator[_Point]:
    """The net is read once for each way of dividing it into areas."""
    grid_by_areas: dict[int, Grid] = {}
    for values in itertools.product(*swept.values()):
        market_settings, method = split_keywords(settings | dict(zip(swept, values, strict=True)))
        market_settings = market_settings.for_net(net).for_actual(None)
        faults, key = Faults(), id(market_settings.areas)
        if key not in grid_by_areas:
            grid_by_areas[key] = whole_grid(net, market_settings.areas, faults)
        grid = prepared(grid_by_areas[key], market_settings, method, faults, False)
        if method.options:
            check_several(grid.area, market_settings.areas)
        if isinstance(market_settings.day_ahead, xr.Dataset):
            earlier_schedules(market_settings.day_ahead, grid)  # one that doesn't fit fails at once
        yield _Point(grid, market_settings, method)


def _length(values: Any) -> int:
    """`len` fails on a vast range."""
    return (
        -((values.start - values.stop) // values.step) if isinstance(values, range) else len(values)
    )


def _is_swept(name: str, values: Any) -> bool:
    """A list of branches is one setting, unless it also holds None, "all" or further lists."""
    is_list = isinstance(values, _LISTS) and getattr(values, "ndim", 1) > 0
    if is_list and name in ("contingencies", "monitored"):
        return not all(isinstance(value, str) and value != "all" for value in values)
    return is_list


def _labels(name: str, values: list[Any]) -> Array:
    """Numbers as they are, and anything else as text, numbered where two would read alike."""
    if not values:
        raise InputError(f"{name} is an empty list. Give it at least one value.")
    if all(isinstance(value, Real | str) for value in values) and len(set(values)) < len(values):
        raise InputError(f"{name} lists a value twice. Give each once.")
    if all(isinstance(value, Real) for value in values):
        return np.array(values)
    texts = [
        str(value.name if isinstance(value, Mechanism) else described_value(value))
        for value in values
    ]
    return np.array(_numbered(texts), dtype=object)


def _numbered(texts: list[str]) -> list[str]:
    return [f"{text} #{k + 1}" if texts.count(text) > 1 else text for k, text in enumerate(texts)]


def _clear_point(grid: Grid, settings: Settings, method: Method, uses_helpers: bool) -> xr.Dataset:
    with Horizons(grid, settings, method, Hosting(uses_helpers=uses_helpers)) as horizons:
        _, values = PointSolver(grid, horizons, method).solve(NO_PROFILES)
    return to_dataset(values, attributes(grid, settings, method))


def _combined(points: list[xr.Dataset], labels: dict[str, Array]) -> xr.Dataset:
    """One dataset with a dim for each list. An attribute that varies becomes a coordinate."""
    shape = [len(values) for values in labels.values()]
    elements = _all_elements(points)
    variables: dict[Any, xr.Variable] = {}
    examples = {name: point[name] for point in points[::-1] for name in point.variables}
    for name, example in examples.items():
        if name in elements:
            variables[name] = xr.Variable(name, elements[str(name)], example.attrs)
            continue
        by_point = _by_point(points, name, example, elements)
        if name in COORDINATES and all(array.equals(by_point[0]) for array in by_point):
            variables[name] = by_point[0]
        else:
            block = np.stack([array.values for array in by_point])
            block = block.reshape((*shape, *by_point[0].shape))
            variables[name] = xr.Variable((*labels, *example.dims), block, example.attrs)
    coords = {
        name: variables.pop(name)
        for name in list(variables)
        if name in COORDINATES or name in elements
    }
    names = dict.fromkeys(name for point in points for name in point.attrs)
    attrs = {name: [point.attrs.get(name, "") for point in points] for name in names}
    for name, values in attrs.items():
        if len(set(values)) > 1 and name not in labels:
            has_text = any(isinstance(value, str) for value in values)
            array = np.array(list(map(str, values)), object) if has_text else np.array(values)
            coords[name] = xr.Variable(list(labels), array.reshape(shape), _setting_attrs(name))
    coords |= {
        name: xr.Variable(name, values, _setting_attrs(name)) for name, values in labels.items()
    }
    common_attrs = {name: values[0] for name, values in attrs.items() if name not in coords}
    return storable(xr.Dataset(variables, coords, common_attrs))


def _all_elements(points: list[xr.Dataset]) -> dict[str, Array]:
    """By dim: the labels that any point has. Points with different areas have different ties."""
    dims = {str(dim) for point in points for dim in point.dims}
    elements = {
        dim: pd.unique(np.concatenate([point[dim].values for point in points if dim in point.dims]))
        for dim in dims
    }
    areas = elements["area"]
    if areas.dtype == object and not all(isinstance(area, str) for area in areas):
        raise InputError("areas mixes numbered and named areas. Sweep each kind on its own.")
    return elements


def _by_point(
    points: list[xr.Dataset], name: Any, example: xr.DataArray, elements: dict[str, Array]
) -> list[xr.Variable]:
    """One variable of each point, over all elements. What a point lacks is filled with blanks."""
    fill = {"O": "", "U": "", "b": False, "i": -1}.get(example.dtype.kind, np.nan)
    arrays = (
        point[name] if name in point.variables else xr.full_like(example, fill) for point in points
    )
    return [_widened(array, elements, fill) for array in arrays]


def _widened(array: xr.DataArray, elements: dict[str, Array], fill: Any) -> xr.Variable:
    dims = map(str, array.dims)
    wider = {dim: elements[dim] for dim in dims if not np.array_equal(array[dim], elements[dim])}
    if wider:
        array = array.reset_coords(drop=True).reindex(wider, fill_value=fill)
    return array.variable


def _setting_attrs(name: str) -> dict[str, str]:
    return {"units": "min" if name.endswith("_min") else PURE, "long_name": f"the setting {name}"}
