"""Splitting a grid into a given number of connected, balanced areas with few ties.

    minimise    the number of branches between areas
    subject to  each area is connected, and has at most 1.15 times an even share of the nodes

This is a heuristic: the best of several seeded runs of METIS, or of `bisection.py` without it. If
no run is that well balanced, the best balanced one is taken.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from coupling.errors import InputError
from coupling.labelled import Array, components

_SEEDS = 12
_ALLOWED_EXCESS = 1.15  # of the largest area over an even share of the nodes


def partition(size: int, start: Array, end: Array, count: int) -> Array:
    """The area of each node, numbered from 0 in the order of the nodes.

    Islands get areas in proportion to their size. With more islands than areas, whole islands are
    dealt out, and an area is then in several pieces.
    """
    if count > size:
        raise InputError(
            f"areas={count} is more than the {size} separate buses that are supplied. "
            "Ask for fewer areas."
        )
    joins_two_nodes = start != end
    graph = sparse.csr_array(
        (np.ones(joins_two_nodes.sum(), int), (start[joins_two_nodes], end[joins_two_nodes])),
        (size,) * 2,
    )
    graph = (graph + graph.T).tocsr()
    island = components(size, start, end)
    island_sizes = np.bincount(island)
    area = np.zeros(size, dtype=int)
    if len(island_sizes) >= count:
        area_sizes = np.zeros(count)
        for k in np.argsort(-island_sizes, kind="stable"):
            area[island == k] = smallest = area_sizes.argmin()
            area_sizes[smallest] += island_sizes[k]
    else:
        area_counts = np.ones(len(island_sizes), dtype=int)
        for _ in range(count - len(island_sizes)):
            area_counts[np.argmax(island_sizes / area_counts)] += 1
        for k, first_area in enumerate(np.cumsum(area_counts) - area_counts):
            nodes = np.flatnonzero(island == k)
            area[nodes] = first_area + _split(graph[nodes][:, nodes], int(area_counts[k]))
    _, first_node = np.unique(area, return_index=True)
    return np.argsort(np.argsort(first_node))[area]


def _split(graph: sparse.csr_array, count: int) -> Array:
    """The best of several seeded runs on a connected graph: balanced first, then few ties."""
    size = graph.shape[0]
    if count == 1:
        return np.zeros(size, dtype=int)
    edges = graph.tocoo()
    try:
        import pymetis  # noqa: F401

        method = _with_metis
    except ImportError:
        from coupling.grid.bisection import bisected as method

    def attempt(seed: int) -> Array:
        return _made_connected(graph, method(graph, count, seed), count)

    def imbalance_and_ties(area: Array) -> tuple[float, int]:
        excess = max(np.bincount(area).max() / np.ceil(size / count), _ALLOWED_EXCESS)
        return excess, int(edges.data[area[edges.row] != area[edges.col]].sum())

    return min(map(attempt, range(_SEEDS)), key=imbalance_and_ties)


def _with_metis(graph: sparse.csr_array, count: int, seed: int) -> Array:
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    options = pymetis.Options(seed=seed, contig=1, ufactor=100)
    cut = pymetis.part_graph(
        count, adjacency, eweights=graph.data, options=options, recursive=seed % 3 == 2
    )
    return np.array(cut.vertex_part)


def _made_connected(graph: sparse.csr_array, area: Array, count: int) -> Array:
    """Exactly `count` connected areas; on small graphs METIS leaves some empty or in pieces."""
    edges = graph.tocoo()
    while True:
        inner = area[edges.row] == area[edges.col]
        area = components(len(area), edges.row[inner], edges.col[inner])
        sizes = np.bincount(area)
        if len(sizes) == count:
            return area
        if len(sizes) > count:  # the smallest piece joins its smallest neighbour
            neighbours = area[edges.col[(area[edges.row] == sizes.argmin()) & ~inner]]
            area[area == sizes.argmin()] = neighbours[sizes[neighbours].argmin()]
        else:  # the largest area gives up its far half
            nodes = np.flatnonzero(area == sizes.argmax())
            order = breadth_first_order(graph[nodes][:, nodes], 0, return_predecessors=False)
            area[nodes[order[len(order) // 2 :]]] = len(sizes)
