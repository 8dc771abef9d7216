"""The symbolic half of eliminating the interiors: which unknowns each dense front holds.

Unknowns are renumbered: interior ones in the order of elimination, then the interface. A front
is a vertex of a bisection tree. It eliminates the unknowns that are interior to its elements and
to neither child's, and hands the Schur complement on its border to its parent.
"""

from typing import NamedTuple

import numpy as np

from .._arrays import Indices, Ints, Ragged
from .bisection import Tree
from .jit import inline, kernel


class Fronts(NamedTuple):
    tree: Tree
    pivots: Ints
    """Front `f` eliminates the unknowns from `pivots[f]` to `pivots[f + 1]`."""
    borders: Ragged
    """The other unknowns of each front, ascending."""
    inner: Indices
    """How many of them are interior."""
    factor_offsets: Ints
    """Where its rows of the factor lie. They stop short of the interface's columns."""
    work_offsets: Ints
    """Where it is assembled: just past its parent."""


class ElementDofs(NamedTuple):
    """The way from an element to its unknowns."""

    nodes: Ragged
    node_offsets: Ints
    numbering: Indices
    """The new number of each dof, or -1 if it is clamped."""


@inline
def list_unknowns(dofs: ElementDofs, element: int, unknowns: Indices) -> int:
    """List and count the unknowns of an element, in the order of its matrix."""
    count = 0
    for i in range(dofs.nodes.offsets[element], dofs.nodes.offsets[element + 1]):
        node = dofs.nodes.entries[i]
        for dof in range(dofs.node_offsets[node], dofs.node_offsets[node + 1]):
            unknowns[count] = dofs.numbering[dof]
            count += 1
    return count


@kernel
def number_interior(
    tree: Tree, dofs: ElementDofs, is_interior: np.ndarray, home: Indices, pivots: Ints
) -> None:
    """Fill `pivots`, which starts as 0, and the interior's part of the numbering.

    `home` starts as -1, and ends as the lowest front that holds all elements of each node.
    """
    for front in range(len(tree.start)):
        for place in range(tree.start[front], tree.stop[front] if tree.is_leaf[front] else 0):
            element = tree.order[place]
            for i in range(dofs.nodes.offsets[element], dofs.nodes.offsets[element + 1]):
                node = dofs.nodes.entries[i]
                lowest = front if home[node] < 0 else home[node]
                while tree.stop[lowest] <= place and tree.parent[lowest] >= 0:
                    lowest = tree.parent[lowest]
                home[node] = lowest
    for node in range(len(home)):
        for dof in range(dofs.node_offsets[node], dofs.node_offsets[node + 1]):
            if is_interior[dof]:
                pivots[home[node]] += 1
    for front in range(1, len(pivots)):
        pivots[front] += pivots[front - 1]
    for node in range(len(home) - 1, -1, -1):
        for dof in range(dofs.node_offsets[node + 1] - 1, dofs.node_offsets[node] - 1, -1):
            if is_interior[dof]:
                pivots[home[node]] -= 1
                dofs.numbering[dof] = pivots[home[node]]


@inline
def _merge(entries: Indices, i: int, i_stop: int, j: int, j_stop: int, least: int) -> int:
    """Append the union of two ascending runs to the second, from `least` up."""
    end = j_stop
    while i < i_stop or j < j_stop:
        left = entries[i] if i < i_stop else 1 << 31
        right = entries[j] if j < j_stop else 1 << 31
        entries[end] = min(left, right)
        end += min(left, right) >= least
        i, j = i + (left <= right), j + (right <= left)
    return end


@kernel
def find_borders(
    fronts: Fronts, dofs: ElementDofs, seen: Indices, unknowns: Indices, coupling: Indices
) -> int:
    """Fill the borders, `inner` and `work_offsets`. `seen` starts as -1 for each unknown.

    Returns:
        How many elements couple the interior to the interface. They are listed in `coupling`.
    """
    tree, offsets, entries = fronts.tree, fronts.borders.offsets, fronts.borders.entries
    interior_size, couplings, offsets[0] = fronts.pivots[-1], 0, 0
    first_child = fronts.work_offsets
    for front in range(len(tree.start)):
        begin = end = offsets[front]
        least = fronts.pivots[front + 1]
        for place in range(tree.start[front], tree.stop[front] if tree.is_leaf[front] else 0):
            inside = outside = 0
            for k in range(list_unknowns(dofs, tree.order[place], unknowns)):
                unknown = unknowns[k]
                inside += 0 <= unknown < interior_size
                outside += unknown >= interior_size
                if unknown >= least and seen[unknown] != front:
                    seen[unknown], slot = front, end
                    while slot > begin and entries[slot - 1] > unknown:
                        entries[slot] = entries[slot - 1]
                        slot -= 1
                    entries[slot] = unknown
                    end += 1
            coupling[couplings] = tree.order[place]
            couplings += inside * outside > 0
        if not tree.is_leaf[front]:
            left = first_child[front]
            end = _merge(entries, offsets[left], offsets[left + 1], offsets[front - 1], end, least)
        offsets[front + 1] = end
        while end > begin and entries[end - 1] >= interior_size:
            end -= 1
        fronts.inner[front] = end - begin
        if tree.parent[front] > front + 1:
            first_child[tree.parent[front]] = front
    for front in range(len(tree.start) - 1, -1, -1):
        up, fronts.work_offsets[front] = tree.parent[front], 0
        if up >= 0:
            size = fronts.pivots[up + 1] - fronts.pivots[up] + offsets[up + 1] - offsets[up]
            fronts.work_offsets[front] = fronts.work_offsets[up] + size * (size + 15 & ~7)
    return couplings
