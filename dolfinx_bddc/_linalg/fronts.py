"""Symbolic sparse factorisation: which unknowns each dense front of the multifrontal method holds.

A *group* is a set of elements that is factored on its own, such as a subdomain. Its *kept* unknowns
are those of the Schur complement that it leaves, such as the subdomain's interface. The others are
eliminated by nested dissection. The group's *rim* is its elements that have kept nodes.

A *front* is a vertex of the group's bisection tree, with its dense frontal matrix. Its *pivots* are
the unknowns that it eliminates: those that belong to its elements alone, but not to either child's
alone. They are ordered field by field. Its *border* is the rest of its elements' unknowns that are
not yet eliminated, in the order of elimination, so that the kept ones come last. A child's border
is a subset of its parent's unknowns, and the root's border is the kept unknowns.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import Flags, Indices, Ints, Ragged, offsets_of
from .._core.threads import Threads
from .._jit.compiler import inline, kernel, routine
from .._jit.pointers import Pointer, after, prefetch
from .._jit.views import at
from .bisection import Tree, first_vertices
from .blocks import PADDING
from .subsets import include

FRONT = np.dtype(
    [
        ("first", np.int32),  # Its first pivot, among the group's eliminated unknowns.
        ("pivots", np.int32),
        ("border", np.int32),
        ("stored", np.int32),  # How many of the border's columns the factor stores.
        ("left", np.int32),  # Its first child, or -1. The second child is the previous front.
        ("subset", np.int32),  # Where the bits lie that pick its border from its parent's unknowns.
        ("vector", np.int32),  # Where its part of a solve lies in the scratch.
        ("by_depth", np.int32),  # The front at this position when the deepest are listed first.
        ("factor", np.int64),  # Where its rows start, in the group's factor.
    ]
)
"""The description of one front. Fronts are numbered within their group, in postorder."""


class Mesh(NamedTuple):
    """The map from elements to their nodes, and from nodes to their ranges of dofs."""

    element_nodes: Ragged
    node_offsets: Ints


class Plan(NamedTuple):
    """The symbolic factorisation of all groups.

    It depends on topology alone, so one plan serves every numerical factorisation.
    """

    tree: Tree
    first_fronts: Ints
    """Where each group's fronts start in `fronts`, and its vertices in `tree`."""
    fronts: np.ndarray
    """A `FRONT` for each vertex of the tree."""
    dofs: Ragged
    """Each group's eliminated dofs, in the order of elimination."""
    kept: Ragged
    """Each group's kept dofs, in the order of its Schur complement."""
    rim: Ragged
    """Each group's elements that have kept nodes."""
    rim_offsets: Ints
    """Where each group starts in `rim_places`."""
    rim_places: np.ndarray
    """The order of each rim element's matrix, then each row's place among the kept dofs, or -1."""
    subset_offsets: Ints
    """Where each group starts in `subsets`."""
    subsets: np.ndarray
    """The bit masks that pick each front's border from its parent's unknowns."""
    factor_offsets: Ints
    """Where each group's factor starts, among the stored entries of all."""


class _Nodes(NamedTuple):
    """A group's nodes by *rank*, their position in the order of elimination. Kept ones are last."""

    rank_of: Pointer
    """The rank of each node of the mesh, plus 1. It is 0 outside the group."""
    ranked: Pointer
    """The node at each rank."""
    before: Pointer
    """The number of unknowns at all lower ranks, for each rank."""
    ends: Pointer
    """The rank at which each front's pivots end."""


@routine
def _rank(
    tree: Tree,
    first: int,
    stop: int,
    elements: Ragged,
    fields: np.ndarray,
    nodes: _Nodes,
    spare: Pointer,
) -> int:
    """Rank the nodes that a group eliminates, and return their number.

    A node is eliminated at its *home*, the lowest front that holds all its elements. The group's
    fronts are the tree's vertices from `first` to `stop`. The caller marks the kept nodes with -1
    in `nodes.rank_of`.
    """
    count, seen, entries = 0, spare, at(elements.entries, 0)
    # List each node with its home, which moves up the tree until it covers each new element.
    for f in range(first, stop):
        nodes.ends[f - first] = 0
        for place in range(tree.start[f], tree.stop[f] if tree.is_leaf[f] else 0):
            element = tree.order[place]
            for i in range(elements.offsets[element], elements.offsets[element + 1]):
                mark = nodes.rank_of[entries[i]]
                if mark == 0:
                    seen[2 * count], seen[2 * count + 1] = entries[i], f
                    count += 1
                    nodes.rank_of[entries[i]] = count
                elif mark > 0:
                    home = seen[2 * mark - 1]
                    while at(tree.stop, 0)[home] <= place:
                        home += at(tree.up, 0)[home]
                    seen[2 * mark - 1] = home
    # Sort the nodes by home with a counting sort, in one pass for each field.
    for k in range(count):
        nodes.ends[seen[2 * k + 1] - first] += 1
    total = 0
    for f in range(stop - first):
        total, nodes.ends[f] = total + nodes.ends[f], total
    field = placed = 0
    while placed < count:
        for k in range(count):
            node, home = seen[2 * k], seen[2 * k + 1] - first
            if len(fields) == 0 or fields[node] == field:
                nodes.ranked[nodes.ends[home]] = node
                nodes.ends[home] += 1
                nodes.rank_of[node], placed = nodes.ends[home], placed + 1
        field += 1
    return count


@inline
def _insert(border: Pointer, count: int, rank: int) -> None:
    """Insert a rank into an ascending list of `count` ranks."""
    while count > 0 and border[count - 1] > rank:
        border[count] = border[count - 1]
        count -= 1
    border[count] = rank


@inline
def _merge(
    left: Pointer, lefts: int, right: Pointer, rights: int, least: int, union: Pointer
) -> int:
    """Merge two ascending lists, without repeats or entries below `least`. Return the length."""
    i = j = count = 0
    while i < lefts or j < rights:
        a = left[i] if i < lefts else 1 << 31
        b = right[j] if j < rights else 1 << 31
        union[count] = min(a, b)
        count += min(a, b) >= least
        i, j = i + (a <= b), j + (b <= a)
    return count


@routine
def _find_borders(
    tree: Tree,
    first: int,
    fronts: np.ndarray,
    elements: Ragged,
    nodes: _Nodes,
    counts: tuple[int, int],
    subsets: Pointer,
    spare: Pointer,
) -> int:
    """Find the children, the pivots and the border of each of a group's fronts, from the leaves up.

    `counts` has the numbers of the group's eliminated nodes and of all its nodes. Each child's bit
    mask is written to `subsets`. Return the number of bytes that the masks take.
    """
    (eliminated, count), before, entries, end = counts, nodes.before, at(elements.entries, 0), 0
    marks, places, starts = spare, after(spare, count), after(spare, 2 * count)
    borders = after(starts, len(fronts) + 1)
    for rank in range(count):
        marks[rank] = -1
    starts[0] = 0
    for f in range(len(fronts)):
        low, least = nodes.ends[f - 1] if f else 0, nodes.ends[f]
        border, size = after(borders, starts[f]), 0
        # The border is the nodes that rank after the pivots: those of a leaf's elements, or those
        # in the borders of the two children.
        if tree.is_leaf[first + f]:
            fronts[f].left = -1
            for place in range(tree.start[first + f], tree.stop[first + f]):
                element = tree.order[place]
                for i in range(elements.offsets[element], elements.offsets[element + 1]):
                    rank = nodes.rank_of[entries[i]] - 1
                    if rank >= least and marks[rank] != f:
                        marks[rank] = f
                        _insert(border, size, rank)
                        size += 1
        else:
            left = fronts[f].left
            lefts, rights = starts[left + 1] - starts[left], starts[f] - starts[f - 1]
            size = _merge(
                after(borders, starts[left]),
                lefts,
                after(borders, starts[f - 1]),
                rights,
                least,
                border,
            )
        starts[f + 1] = starts[f] + size
        # Go from nodes to unknowns. The first `inner` of them are those that are not kept.
        front, pivots = fronts[f], before[least] - before[low]
        front.first, front.pivots, order, inner = before[low], pivots, pivots, pivots
        for rank in range(low, least):
            places[rank] = before[rank] - before[low]
        for i in range(size):
            places[border[i]] = order
            order += before[border[i] + 1] - before[border[i]]
            inner = order if border[i] < eliminated else inner
        front.border, front.stored = order - pivots, inner - pivots
        # Mark each child's border among this front's unknowns.
        for turn in range(0 if tree.is_leaf[first + f] else 2):
            child, subset = f - 1 if turn else front.left, after(subsets, end)
            fronts[child].subset, end = end, end + (order + 7 >> 3)
            for i in range(order + 7 >> 3):
                subset[i] = 0
            for i in range(starts[child], starts[child + 1]):
                for k in range(before[borders[i] + 1] - before[borders[i]]):
                    include(subset, places[borders[i]] + k)
        # In postorder, only a first child is not followed by its parent.
        if tree.up[first + f] > 1:
            fronts[f + tree.up[first + f]].left = f
    return end


@routine
def _lay_out(fronts: np.ndarray, stores_kept: bool) -> int:
    """Give each front its places in the factor and in a solve's scratch, the deepest first.

    Return the size of the group's factor.
    """
    # A breadth-first walk from the root fills `by_depth` from its end.
    end = len(fronts) - 1
    fronts[end].by_depth = end
    for place in range(len(fronts) - 1, -1, -1):
        f = fronts[place].by_depth
        if fronts[f].left >= 0:
            end -= 2
            fronts[end].by_depth, fronts[end + 1].by_depth = fronts[f].left, f - 1
    factor = vector = 0
    for place in range(len(fronts)):
        front = fronts[fronts[place].by_depth]
        front.stored = front.border if stores_kept else front.stored
        front.factor, front.vector = factor, vector
        factor += front.pivots * (2 * front.stored + front.pivots + 1) >> 1
        vector += front.pivots + front.stored + PADDING - 1 & -PADDING
    return factor


@routine
def _list_rim(
    elements: Indices,
    mesh: Mesh,
    is_free: Flags,
    nodes: _Nodes,
    eliminated: int,
    is_whole: bool,
    rim: Pointer,
    places: Pointer,
) -> tuple[int, int]:
    """List a group's rim elements and their `Plan.rim_places`, and return the two lengths.

    An element's matrix covers all its nodes if `is_whole`, and otherwise only the kept ones.
    """
    (offsets, entries), count, end = mesh.element_nodes, 0, 0
    for element in elements:
        highest = 0
        for i in range(offsets[element], offsets[element + 1]):
            highest = max(highest, nodes.rank_of[at(entries, i)[0]])
        if highest > eliminated:
            rim[count], count, first, end = element, count + 1, end, end + 1
            for node in entries[offsets[element] : offsets[element + 1]]:
                is_kept = nodes.rank_of[node] > eliminated
                place = nodes.before[nodes.rank_of[node] - 1] - nodes.before[eliminated]
                for dof in range(mesh.node_offsets[node], mesh.node_offsets[node + 1]):
                    places[end] = place if is_free[dof] and is_kept else -1
                    place, end = place + is_free[dof], end + (is_kept or is_whole)
            places[first] = end - first - 1
    return count, end


@routine
def _fetch(elements: Indices, mesh: Mesh, rank_of: Indices, is_free: Flags) -> None:
    """Prefetch the nodes of a group's elements.

    These loops have no branch, so they wait for many cache lines at once. The loops that use the
    data could not.
    """
    offsets, entries = at(mesh.element_nodes.offsets, 0), at(mesh.element_nodes.entries, 0)
    for element in elements:
        prefetch(after(entries, offsets[element]))
    for element in elements if len(mesh.element_nodes.entries) else elements[:0]:
        node = entries[max(offsets[element + 1] - 1, 0)]
        prefetch(at(rank_of, node))
        prefetch(at(is_free, at(mesh.node_offsets, node)[0]))


class _Given(NamedTuple):
    """The inputs of `_plan_groups`, as `make_plan` describes them."""

    tree: Tree
    first_fronts: Ints
    mesh: Mesh
    is_free: Flags
    fields: np.ndarray
    kept_nodes: Ragged
    stores_kept: bool


class _Found(NamedTuple):
    """The parts of a `Plan` whose sizes are not known ahead, for some groups in turn."""

    dofs: Indices
    rim: Indices
    rim_places: np.ndarray
    subsets: np.ndarray


@kernel
def _plan_groups(
    given: _Given,
    groups: Ints,
    fronts: np.ndarray,
    found: _Found,
    sizes: Ints,
    rank_of: Indices,
    work: Indices,
) -> None:
    """Factor some groups symbolically, and fill their `fronts` and `found`.

    A group's row of `sizes` receives its lengths in the four arrays of `found`, and then the size
    of its factor. `rank_of` must start as zeros, and is left so.
    """
    tree, mesh, is_free, room = given.tree, given.mesh, given.is_free, len(work) // 8
    nodes = _Nodes(at(rank_of, 0), at(work, 0), at(work, room), at(work, 2 * room))
    spare = at(work, 3 * room)
    dofs = at(found.dofs, 0)
    rim = at(found.rim, 0)
    places = at(found.rim_places, 0)
    subsets = at(found.subsets, 0)
    for k, g in enumerate(groups):
        first, stop, size = given.first_fronts[g], given.first_fronts[g + 1], at(sizes, k, 0)
        kept = given.kept_nodes.entries[
            given.kept_nodes.offsets[g] : given.kept_nodes.offsets[g + 1]
        ]
        elements = tree.order[tree.start[stop - 1] : tree.stop[stop - 1]]
        _fetch(elements, mesh, rank_of, is_free)
        # Rank the eliminated nodes, and then the kept ones in their given order.
        for node in kept:
            rank_of[node] = -1
        eliminated = _rank(tree, first, stop, mesh.element_nodes, given.fields, nodes, spare)
        for i, node in enumerate(kept):
            nodes.ranked[eliminated + i], rank_of[node] = node, eliminated + i + 1
        # Number the free dofs by rank, and list those that are eliminated.
        count, unknowns = eliminated + len(kept), 0
        for rank in range(count):
            nodes.before[rank], node = unknowns, nodes.ranked[rank]
            for dof in range(mesh.node_offsets[node], mesh.node_offsets[node + 1]):
                if rank < eliminated and is_free[dof]:
                    dofs[unknowns] = dof
                unknowns += is_free[dof]
        nodes.before[count], own = unknowns, fronts[first:stop]
        size[0] = nodes.before[eliminated]
        size[1], size[2] = _list_rim(
            elements, mesh, is_free, nodes, eliminated, given.stores_kept, rim, places
        )
        size[3] = _find_borders(
            tree, first, own, mesh.element_nodes, nodes, (eliminated, count), subsets, spare
        )
        size[4] = _lay_out(own, given.stores_kept)
        dofs = after(dofs, size[0])
        rim = after(rim, size[1])
        places = after(places, size[2])
        subsets = after(subsets, size[3])
        for rank in range(count):
            rank_of[nodes.ranked[rank]] = 0


def make_plan(
    tree: Tree,
    mesh: Mesh,
    is_free: Flags,
    fields: np.ndarray,
    kept_nodes: Ragged,
    kept: Ragged,
    stores_kept: bool,
    threads: Threads,
) -> Plan:
    """Factor all groups symbolically, given a bisection tree for each.

    Args:
        is_free: False for each Dirichlet dof, which no front holds.
        fields: The field of each node, or an empty array if there is only one field.
        kept_nodes: Each group's nodes that are not eliminated.
        kept: The free dofs of those nodes, at most 32,767 for each group.
        stores_kept: Whether the factor stores the kept unknowns' columns. This is for elements
            that come with whole matrices, where there are no assembled rows to copy A_IK from.
    """
    first_fronts, fronts = first_vertices(tree), np.empty(len(tree.up), FRONT)
    given = _Given(tree, first_fronts, mesh, is_free, fields, kept_nodes, stores_kept)
    # No front has more nodes than its elements, counted one by one.
    most_nodes = int(mesh.element_nodes.sizes.max(initial=1))
    most_dofs = int(np.diff(mesh.node_offsets).max(initial=0))
    bounds = np.diff(offsets_of(tree.stop - tree.start)[first_fronts]) * most_nodes

    def plan_part(groups: Ints, scratch: tuple[Indices, Indices]) -> list[np.ndarray]:
        room, sizes = bounds[groups].sum() * (most_dofs + 2), np.empty((len(groups), 5), np.int64)
        lists = np.empty(len(is_free), np.int32), np.empty(len(tree.order), np.int32)
        found = _Found(*lists, np.empty(room, np.int16), np.empty(room, np.uint8))
        _plan_groups(given, groups, fronts, found, sizes, *scratch)
        return [
            *(array[:size] for array, size in zip(found, sizes.sum(axis=0), strict=False)),
            sizes,
        ]

    room = 8 * (bounds.max(initial=0) + 2)
    scratch = threads.scratch(
        lambda: (np.zeros(len(mesh.node_offsets), np.int32), np.empty(room, np.int32))
    )
    parts = threads.map(plan_part, np.arange(len(bounds)), bounds.sum(), scratch)
    dofs, rim, places, subsets, sizes = map(np.concatenate, zip(*parts, strict=True))
    offsets = [offsets_of(column) for column in sizes.T]
    return Plan(
        tree,
        first_fronts,
        fronts,
        Ragged(offsets[0], dofs),
        kept,
        Ragged(offsets[1], rim),
        offsets[2],
        places,
        offsets[3],
        subsets,
        offsets[4],
    )
