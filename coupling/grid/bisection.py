"""Splitting a graph without METIS, which some platforms have no wheel for."""

from __future__ import annotations

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from coupling.labelled import Array

_SMOOTHINGS, _SLACK = 8, 0.05  # the cut may miss an even split by this share of one area


def bisected(graph: sparse.csr_array, count: int, seed: int) -> Array:
    """The area of each node, by cutting in two again and again."""
    area, waiting = np.zeros(graph.shape[0], int), [(np.arange(graph.shape[0]), count)]
    random = np.random.default_rng(seed)
    while waiting:
        nodes, parts = waiting.pop()
        if parts == 1 or len(nodes) < 2:
            area[nodes] = area.max() + 1
            continue
        first = _one_side(graph[nodes][:, nodes], parts // 2, parts, random)
        waiting += [(nodes[first], parts // 2), (nodes[~first], parts - parts // 2)]
    return area - 1


def _one_side(
    graph: sparse.csr_array, share: int, parts: int, random: np.random.Generator
) -> Array:
    """Order the nodes by a smooth random function, near Fiedler's vector, and cut few edges."""
    size, edges = graph.shape[0], graph.tocoo()
    smooth = splu((laplacian(graph.astype(float)) + 1e-9 * sparse.eye_array(size)).tocsc())
    height = random.standard_normal(size)
    for _ in range(random.integers(1, _SMOOTHINGS)):
        height = smooth.solve(height - height.mean())
        height /= np.abs(height).max()
    rank = np.argsort(np.argsort(height, kind="stable"))
    sign = np.sign(rank[edges.col] - rank[edges.row])
    ties = np.cumsum(np.bincount(rank[edges.row], sign * edges.data, size))
    off = np.abs(1 + np.arange(size) - size * share / parts)
    first = rank <= np.where(off <= max(_SLACK * size / parts, 0.5), ties, np.inf)[:-1].argmin()
    if size > 2000:  # swapping nodes is slow, and gains little on so large a graph
        return first
    sides = set(np.flatnonzero(first).tolist()), set(np.flatnonzero(~first).tolist())
    better = nx.community.kernighan_lin_bisection(nx.Graph(graph), sides, max_iter=3, seed=0)
    kept = max(better, key=lambda side: (len(side) == first.sum(), len(side & sides[0])))
    return np.isin(np.arange(size), list(kept))
