"""Loops over elements that touch through facets.

`label_pieces` is our own because `scipy.sparse.csgraph` needs a graph of its own making, and with
that takes several times as long: see `benchmarks/libraries.py`.
"""

from .._core.arrays import Indices, Ints, Ragged
from .._linalg.jit import inline, kernel

_MOST_LINKS = 16
"""At a facet, each element is linked to this many earlier ones. That keeps hubs cheap."""


@kernel
def link_neighbours(
    facets: Ragged, latest: Indices, earlier: Indices, ends: Ints, neighbours: Indices
) -> None:
    """Link the elements at each facet, both ways, advancing each element's entry of `ends`.

    With no room in `neighbours` the links are only counted. `latest` starts as -1 for each facet,
    and `earlier` has two columns and a row for each entry of `facets`.
    """
    for element in range(len(facets.offsets) - 1):
        for slot in range(facets.offsets[element], facets.offsets[element + 1]):
            before, latest[facets.entries[slot]] = latest[facets.entries[slot]], slot
            earlier[slot, 0], earlier[slot, 1] = before, element
            for _ in range(_MOST_LINKS):
                if before < 0:
                    break
                before, other = earlier[before, 0], earlier[before, 1]
                if other == element:
                    continue
                if len(neighbours):
                    neighbours[ends[element]], neighbours[ends[other]] = other, element
                ends[element] += 1
                ends[other] += 1


@inline
def _contacts(neighbours: Ragged, labels: Indices, element: int, label: int) -> int:
    count = 0
    for i in range(neighbours.offsets[element], neighbours.offsets[element + 1]):
        count += labels[neighbours.entries[i]] == label
    return count


@kernel
def smooth(neighbours: Ragged, labels: Indices, elements: Indices) -> None:
    """Move each of `elements` to the part that it touches most, which files teeth off the cuts."""
    for element in elements:
        most = _contacts(neighbours, labels, element, labels[element])
        for i in range(neighbours.offsets[element], neighbours.offsets[element + 1]):
            other = neighbours.entries[i]
            if labels[other] != labels[element]:
                count = _contacts(neighbours, labels, element, labels[other])
                if count > most:
                    most, labels[element] = count, labels[other]


@kernel
def find_cut(neighbours: Ragged, labels: Indices, near: Indices, far: Indices) -> int:
    """List the facets between parts, once from each side, and count them."""
    count = 0
    for element in range(len(labels)):
        for i in range(neighbours.offsets[element], neighbours.offsets[element + 1]):
            other = neighbours.entries[i]
            if labels[other] != labels[element]:
                near[count], far[count] = element, other
                count += 1
    return count


@inline
def _root(link: Indices, element: int) -> int:
    while link[element] != element:
        link[element] = link[link[element]]
        element = link[element]
    return element


@kernel
def label_pieces(neighbours: Ragged, labels: Indices, pieces: Indices) -> None:
    """Number the connected pieces of all parts, in the order of their first elements."""
    for element in range(len(labels)):
        pieces[element] = root = element
        for i in range(neighbours.offsets[element], neighbours.offsets[element + 1]):
            other = neighbours.entries[i]
            if other < element and labels[other] == labels[element]:
                other_root = _root(pieces, other)
                pieces[max(root, other_root)] = min(root, other_root)
                root = min(root, other_root)
    count = 0
    for element in range(len(labels)):
        is_first = pieces[element] == element
        pieces[element] = count if is_first else pieces[pieces[element]]
        count += is_first
