"""Kernels on the graph of elements that touch through facets: cuts, smoothing and connectivity.

`label_pieces` is our own because `scipy.sparse.csgraph` needs a graph of its own making, and with
that takes several times as long: see `benchmarks/libraries.py`.
"""

import numpy as np

from .._core import tuning
from .._core.arrays import Incidence, Indices
from .._core.threads import Threads
from .._jit.compiler import inline, kernel
from .._jit.pointers import Pointer
from .._jit.views import at


def cut(contacts: Incidence, labels: Indices, threads: Threads) -> tuple[Indices, Indices]:
    """List the pairs of touching elements with different labels, once in each direction.

    Elements without a label, which are ghosts, are left out.
    """

    def find(span: tuple[int, int], _: None) -> Indices:
        count = span[1] - span[0]
        while True:
            links = np.empty((2, count), np.int32)
            if (count := _find_cut(contacts, labels, span, *links)) <= links.shape[1]:
                return links[:, :count]

    offsets, entries = contacts.elements
    near, far = np.hstack(threads.map_spans(find, len(offsets) - 1, len(entries)))
    return near, far


@kernel
def _find_cut(
    contacts: Incidence, labels: Indices, facets: tuple[int, int], near: Indices, far: Indices
) -> int:
    """Count the cut links at a span of facets, and list as many as `near` and `far` can hold."""
    offsets, elements = contacts.elements.offsets, at(contacts.elements.entries, 0)
    count, label = 0, at(labels, 0)
    for facet in range(*facets):
        for i in range(offsets[facet] + 1, offsets[facet + 1]):
            for j in range(max(offsets[facet], i - tuning.MOST_LINKS), i):
                one, other = elements[i], elements[j]
                if max(one, other) < len(labels) and label[one] != label[other]:
                    count += 2
                    if count <= len(near):
                        near[count - 2], far[count - 2] = one, other
                        near[count - 1], far[count - 1] = other, one
    return count


@kernel
def smooth(contacts: Incidence, labels: Indices, elements: Indices, around: Indices) -> int:
    """Move each of `elements` to the part that it touches most, which smooths jagged cuts.

    `around` is scratch for the labels of the adjacent elements, and its length limits how many of
    them count. Return the number of moves.
    """
    (offsets, facets), (starts, others) = contacts.facets, contacts.elements
    moves = 0
    for element in elements:
        count = 0
        for facet in facets[offsets[element] : offsets[element + 1]]:
            for other in others[starts[facet] : starts[facet + 1]][: tuning.MOST_LINKS]:
                if other != element and other < len(labels) and count < len(around):
                    around[count], count = labels[other], count + 1
        most = _occurrences(at(around, 0), count, labels[element])
        for label in around[: count if 2 * most < count else 0]:
            if _occurrences(at(around, 0), count, label) > most:
                most, labels[element] = _occurrences(at(around, 0), count, label), label
                moves += 1
    return moves


@inline
def _occurrences(labels: Pointer, count: int, label: int) -> int:
    found = 0
    for i in range(count):
        found += labels[i] == label
    return found


@inline
def _root(link: Pointer, element: int) -> int:
    """Find an element's root in a union-find forest, and halve the path on the way."""
    while link[element] != element:
        link[element] = link[link[element]]
        element = link[element]
    return element


@kernel
def label_pieces(contacts: Incidence, labels: Indices, pieces: Indices) -> None:
    """Number the connected pieces of all parts, in the order of their first elements."""
    offsets, elements = contacts.elements.offsets, at(contacts.elements.entries, 0)
    link, label = at(pieces, 0), at(labels, 0)
    for element in range(len(labels)):
        link[element] = element
    for facet in range(len(offsets) - 1):
        for i in range(offsets[facet] + 1, offsets[facet + 1]):
            for j in range(max(offsets[facet], i - tuning.MOST_LINKS), i):
                one, other = elements[i], elements[j]
                if max(one, other) < len(labels) and label[one] == label[other]:
                    first, second = _root(link, one), _root(link, other)
                    link[max(first, second)] = min(first, second)
    count = 0
    for element in range(len(labels)):
        is_first = link[element] == element
        link[element] = count if is_first else link[link[element]]
        count += is_first
