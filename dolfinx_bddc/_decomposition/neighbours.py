"""Which subdomains, on all ranks, share each node."""

import numpy as np

from .._core.arrays import Flags, Indices, Ints, Ragged, distinct_rows, entries_of, group
from .._core.elements import Elements
from .._core.routes import Route
from .._jit.compiler import kernel
from .._jit.views import at


def shared_nodes(elements: Elements, subdomain_of: Indices, first: int) -> tuple[Ints, Ints, Flags]:
    """Find this rank's nodes that several subdomains share. Collective.

    `first` is the global number of this rank's first subdomain.

    Returns:
        The nodes; a table of each one's neighbours on all ranks, ascending and padded with -1;
        and whether each lies on the domain's boundary.
    """
    nodes = elements.nodes
    node, neighbour = np.empty((2, 2 * len(elements.element_nodes.entries)), np.int32)
    seen = np.full((len(nodes.ids), 2), -1, np.int32)
    count = _find_neighbours(
        elements.element_nodes, subdomain_of, nodes.is_exposed, seen, node, neighbour
    )
    claims = np.column_stack([node[:count], neighbour[:count] + np.int64(first)])
    heard, flagged = _hear_from_homes(
        elements, distinct_rows(claims[nodes.is_exposed[node[:count]]])[0]
    )
    node, neighbour = distinct_rows(np.concatenate([claims, heard]))[0].T

    shared, starts, counts = np.unique(node, return_index=True, return_counts=True)
    table = np.full((len(shared), counts.max(initial=1)), -1)
    table[
        np.repeat(np.arange(len(shared)), counts), np.arange(len(node)) - np.repeat(starts, counts)
    ] = neighbour
    shared = shared[counts > 1]
    return shared, table[counts > 1], nodes.on_boundary[shared] | np.isin(shared, flagged)


def _hear_from_homes(elements: Elements, claims: Ints) -> tuple[Ints, Ints]:
    """Send (node, neighbour) claims to the nodes' homes, and get back everyone's.

    Returns:
        All claims on those nodes, and the nodes that some rank has on the boundary.
    """
    nodes, (node, neighbour) = elements.nodes, claims.T
    route = Route.to(elements.comm, nodes.homes[node])
    arrived = route.send(
        np.column_stack([nodes.ids[node], node, neighbour, nodes.on_boundary[node]])
    )
    ids, which = np.unique(arrived[:, 0], return_inverse=True)
    same_node = group(which, len(ids))
    asker = np.repeat(np.arange(len(which)), same_node.sizes[which])
    other = same_node.entries[entries_of(same_node.offsets, which)]
    answers = np.column_stack([arrived[asker, 1], arrived[other, 2:]])
    heard = Route.to(elements.comm, route.senders[asker]).send(answers)
    return heard[:, :2], heard[heard[:, 2] > 0, 0]


@kernel
def _find_neighbours(
    nodes: Ragged,
    subdomain_of: Indices,
    is_exposed: Flags,
    seen: Indices,
    node: Indices,
    neighbour: Indices,
) -> int:
    """List and count the (node, subdomain) pairs of nodes that are, or may be, shared.

    `seen` must start as -1, and receives each node's first and latest neighbour. A pair can be
    listed more than once.
    """
    count = 0
    for element, subdomain in enumerate(subdomain_of):
        for i in range(nodes.offsets[element], nodes.offsets[element + 1]):
            n = at(nodes.entries, i)[0]
            known = at(seen, n, 0)
            first = known[0] = subdomain if known[0] < 0 else known[0]
            if (first != subdomain or is_exposed[n]) and known[1] != subdomain:
                node[count], neighbour[count] = n, subdomain
                node[count + 1], neighbour[count + 1] = n, first
                count, known[1] = count + 1 + (known[1] < 0), subdomain
    return count
