"""The interface of a level: its corners, edges and faces, and sums over ranks."""

import numpy as np
from numpy.typing import NDArray

from .._arrays import (
    Flags,
    Floats,
    Ints,
    Ragged,
    distinct_rows,
    entries_of,
    group,
    offsets_of,
    row_sums,
    rows_of,
    triangle,
)
from .._elements import Elements
from .._kernels.energies import find_anchors
from .._kernels.graphs import find_sharers
from .._kernels.layout import Layout
from .._ranks import Route, rank_offsets


class Interface:
    """The globs that touch this rank's subdomains.

    A glob is a corner, which is one node, or all other nodes with the same sharers. Globs, and the
    nodes within one, are in the same order on every rank.

    Attributes:
        first_subdomain: The global number of this rank's first subdomain.
        layout: What the kernels need.
        nodes: The nodes of each glob.
        dofs: The dof of each entry of an interface vector.
        torn: The entry of an interface vector for each entry of a torn one.
        sharers: The global number of each side's subdomain, ascending within a glob.
        owners: The rank of each glob's first sharer.
        on_boundary: Whether each glob is a corner on the domain's boundary.
        anchors: For each edge or face, the corners that all its sharers share.
    """

    def __init__(self, elements: Elements, members: Ragged, extra_corners: Ints) -> None:
        self.comm = elements.comm
        self._subdomain_offsets = rank_offsets(self.comm, len(members.offsets) - 1)
        self.first_subdomain = self._subdomain_offsets[self.comm.rank]
        nodes, sharers, on_boundary = _shared_nodes(elements, members, self.first_subdomain)
        sets, set_of = distinct_rows(sharers)
        is_corner = _find_corners(elements.dimension, sets, set_of, on_boundary)
        is_corner |= np.isin(nodes, extra_corners)

        order = np.lexsort((elements.nodes.ids[nodes], is_corner, set_of))
        nodes, set_of, is_corner = nodes[order], set_of[order], is_corner[order]
        starts = np.flatnonzero(is_corner | (np.diff(set_of, prepend=-1) > 0))
        self.nodes = Ragged(np.append(starts, len(nodes)), nodes.astype(np.int32))
        self.on_boundary: Flags = (on_boundary[order] & is_corner)[starts]
        self._lay_out(elements, sets[set_of[starts]], is_corner[starts])
        self.is_face: Flags = (
            (self.sharer_counts == 2) & ~is_corner[starts] & (elements.dimension == 3)
        )
        self._connect()

    def _lay_out(self, elements: Elements, sharers: Ints, is_corner: Flags) -> None:
        nodes = self.nodes.entries
        dofs = entries_of(elements.node_offsets, nodes)
        self.dofs: Ints = dofs[elements.is_free[dofs]]
        node_offsets = offsets_of(elements.node_offsets[nodes + 1] - elements.node_offsets[nodes])
        glob_offsets = offsets_of(elements.is_free[dofs])[node_offsets[self.nodes.offsets]]

        self.sharers: Ints = sharers[sharers >= 0]
        side_offsets = offsets_of((sharers >= 0).sum(axis=1))
        glob_of = rows_of(side_offsets).astype(np.int32)
        subdomain_of = self.sharers - self.first_subdomain
        count = self._subdomain_offsets[self.comm.rank + 1] - self.first_subdomain
        here = np.flatnonzero((subdomain_of >= 0) & (subdomain_of < count)).astype(np.int32)
        offsets, order = group(subdomain_of[here], count)
        sides = Ragged(offsets, here[order])

        self.torn: Ints = entries_of(glob_offsets, glob_of[sides.entries])
        starts = offsets_of(np.diff(glob_offsets)[glob_of[sides.entries]])
        torn_offsets, side_starts = starts[sides.offsets], np.full(len(glob_of), -1)
        side_starts[sides.entries] = starts[:-1]
        schur_offsets = offsets_of(triangle(np.diff(torn_offsets)))
        self.layout = Layout(
            glob_offsets,
            is_corner,
            side_offsets,
            glob_of,
            sides,
            torn_offsets,
            side_starts,
            schur_offsets,
        )
        a_sharer = np.empty(len(is_corner), np.int64)
        a_sharer[glob_of[here]] = subdomain_of[here]
        corners = row_sums(sides.offsets, is_corner[glob_of[sides.entries]])
        room = np.empty(corners[a_sharer[~is_corner]].sum(), np.int32)
        offsets = np.empty(len(is_corner) + 1, np.int64)
        find_anchors(self.layout, self.sharers, a_sharer, Ragged(offsets, room))
        self.anchors = Ragged(offsets, room[: offsets[-1]].copy())

    def _connect(self) -> None:
        ranks = np.searchsorted(self._subdomain_offsets, self.sharers, side="right") - 1
        self.owners: Ints = ranks[self.layout.side_offsets[:-1]]
        self.is_owned: Flags = self.owners == self.comm.rank
        links = distinct_rows(
            np.column_stack([ranks, self.layout.glob_of])[ranks != self.comm.rank]
        )
        self._glob_route = Route.to(self.comm, *links[0].T)
        self._vector_route = self._glob_route.ragged(self.layout.glob_offsets)

    @property
    def sizes(self) -> Ints:
        """The unknowns in each glob."""
        return np.diff(self.layout.glob_offsets)

    @property
    def sharer_counts(self) -> Ints:
        return np.diff(self.layout.side_offsets)

    def owned_pairs(self) -> tuple[Ints, Ints]:
        """This rank's edges or faces that have unknowns and just two sharers, and those two."""
        is_pair = (self.sharer_counts == 2) & ~self.layout.is_corner & (self.sizes > 0)
        globs = np.flatnonzero(is_pair & self.is_owned)
        return globs, self.sharers[self.layout.side_offsets[globs, None] + np.arange(2)]

    def sum(self, vector: Floats) -> Floats:
        """Add up the ranks' copies of an interface vector, in place."""
        return _sum_along(self._vector_route, vector)

    def sum_by_glob(self, values: NDArray, offsets: Ints | None = None) -> NDArray:
        """Add up the ranks' copies of one value, or one ragged row, for each glob, in place."""
        route = self._glob_route if offsets is None else self._glob_route.ragged(offsets)
        return _sum_along(route, values)

    def assemble(self, torn: Floats) -> Floats:
        """Add up the sides of a torn vector."""
        return self.sum(np.bincount(self.torn, torn, len(self.dofs)).astype(float, copy=False))


def _sum_along(route: Route, values: NDArray) -> NDArray:
    # Two ranks list the globs that they share in the same order, so what arrives mirrors what left.
    np.add.at(values, np.asarray(route.picks), route.send(values))
    return values


def _find_corners(dimension: int, sets: Ints, set_of: Ints, on_boundary: Flags) -> Flags:
    """In 2D, nodes with three sharers or on the boundary. In 3D, the ends of edges."""
    is_junction = ((sets >= 0).sum(axis=1) > 2)[set_of]
    if dimension < 3:
        return is_junction | on_boundary
    return is_junction & (on_boundary | (np.bincount(set_of)[set_of] == 1))


def _shared_nodes(elements: Elements, members: Ragged, first: int) -> tuple[Ints, Ints, Flags]:
    """The interface's nodes, their sharers on all ranks padded with -1, and boundary flags."""
    nodes = elements.nodes
    node, sharer = np.empty((2, 2 * len(elements.element_nodes.entries)), np.int32)
    last = np.full(len(nodes.ids), -1, np.int32)
    count = find_sharers(elements.element_nodes, members, nodes.is_exposed, last, node, sharer)
    claims = np.column_stack([node[:count], sharer[:count] + np.int64(first)])
    heard, flagged = _hear_from_homes(
        elements, distinct_rows(claims[nodes.is_exposed[node[:count]]])[0]
    )
    node, sharer = distinct_rows(np.concatenate([claims, heard]))[0].T

    shared, starts, counts = np.unique(node, return_index=True, return_counts=True)
    table = np.full((len(shared), counts.max(initial=1)), -1)
    table[
        np.repeat(np.arange(len(shared)), counts), np.arange(len(node)) - np.repeat(starts, counts)
    ] = sharer
    shared = shared[counts > 1]
    return shared, table[counts > 1], nodes.on_boundary[shared] | np.isin(shared, flagged)


def _hear_from_homes(elements: Elements, claims: Ints) -> tuple[Ints, Ints]:
    """Send (node, sharer) claims to the nodes' homes, and get back everyone's.

    Returns:
        All claims on those nodes, and the nodes that some rank has on the boundary.
    """
    nodes, (node, sharer) = elements.nodes, claims.T
    route = Route.to(elements.comm, nodes.homes[node])
    arrived = route.send(np.column_stack([nodes.ids[node], node, sharer, nodes.on_boundary[node]]))
    ids, which = np.unique(arrived[:, 0], return_inverse=True)
    same_node = group(which, len(ids))
    asker = np.repeat(np.arange(len(which)), same_node.sizes[which])
    other = same_node.entries[entries_of(same_node.offsets, which)]
    answers = np.column_stack([arrived[asker, 1], arrived[other, 2:]])
    heard = Route.to(elements.comm, route.senders[asker]).send(answers)
    return heard[:, :2], heard[heard[:, 2] > 0, 0]
