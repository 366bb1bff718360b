"""Splitting a graph without METIS, which some platforms have no wheel for.

Each cut looks for the fewest edges between two sides of given sizes. The method is recursive
spectral bisection: sort the nodes along an approximate Fiedler vector, cut that order where it
breaks the fewest edges, and improve the cut by Kernighan and Lin's swaps.
"""

from __future__ import annotations

import networkx as nx
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import splu

from coupling.labelled import Array

_MAX_SMOOTHINGS = 8
_ALLOWED_IMBALANCE = 0.05  # the cut may miss an even split by this share of one area
_MAX_NODES_TO_SWAP = 2000  # swapping nodes is slow, and gains little on a larger graph


def bisected(graph: sparse.csr_array, count: int, seed: int) -> Array:
    """The area of each node, by cutting in two again and again."""
    area, waiting = np.zeros(graph.shape[0], int), [(np.arange(graph.shape[0]), count)]
    random = np.random.default_rng(seed)
    while waiting:
        nodes, area_count = waiting.pop()
        if area_count == 1 or len(nodes) < 2:
            area[nodes] = area.max() + 1
            continue
        in_first = _first_side(graph[nodes][:, nodes], area_count // 2, area_count, random)
        waiting += [
            (nodes[in_first], area_count // 2),
            (nodes[~in_first], area_count - area_count // 2),
        ]
    return area - 1


def _first_side(
    graph: sparse.csr_array, first_count: int, area_count: int, random: np.random.Generator
) -> Array:
    """By node: whether it is on the side that will hold `first_count` of the areas."""
    size, edges = graph.shape[0], graph.tocoo()
    rank = _spectral_rank(graph, random)
    # Entry k of each array below is for the cut between the ranks k and k + 1.
    direction = np.sign(rank[edges.col] - rank[edges.row])
    ties = np.cumsum(np.bincount(rank[edges.row], direction * edges.data, size))
    imbalance = np.abs(1 + np.arange(size) - size * first_count / area_count)
    is_balanced = imbalance <= max(_ALLOWED_IMBALANCE * size / area_count, 0.5)
    in_first = rank <= np.where(is_balanced, ties, np.inf)[:-1].argmin()
    return in_first if size > _MAX_NODES_TO_SWAP else _improved_by_swaps(graph, in_first)


def _spectral_rank(graph: sparse.csr_array, random: np.random.Generator) -> Array:
    """Each node's rank in a random vector that inverse iteration has moved towards Fiedler's."""
    size = graph.shape[0]
    factors = splu((laplacian(graph.astype(float)) + 1e-9 * sparse.eye_array(size)).tocsc())
    vector = random.standard_normal(size)
    for _ in range(random.integers(1, _MAX_SMOOTHINGS)):
        vector = factors.solve(vector - vector.mean())
        vector /= np.abs(vector).max()
    return np.argsort(np.argsort(vector, kind="stable"))


def _improved_by_swaps(graph: sparse.csr_array, in_first: Array) -> Array:
    sides = set(np.flatnonzero(in_first).tolist()), set(np.flatnonzero(~in_first).tolist())
    swapped = nx.community.kernighan_lin_bisection(nx.Graph(graph), sides, max_iter=3, seed=0)
    # They come back in either order. The first is known by its size, or else by its nodes.
    first = max(swapped, key=lambda side: (len(side) == in_first.sum(), len(side & sides[0])))
    return np.isin(np.arange(len(in_first)), list(first))
