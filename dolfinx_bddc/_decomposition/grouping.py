"""Which elements form each subdomain of a level, and which rank holds it."""

from mpi4py import MPI

from typing import NamedTuple

import numpy as np

from .._core.arrays import Boxes, Indices, Ints, group
from .._core.communicator import Communicator
from .._core.ranks import before
from .._core.routes import Route
from .._core.threads import Threads
from .._linalg.boxes import enclose


class Grouping(NamedTuple):
    """The assignment of one rank's elements to subdomains."""

    subdomain_of: Indices
    """The subdomain of each element, numbered on this rank."""
    labels: Ints
    """One row for each subdomain: its global label, then those given for the levels above."""


def from_partition(comm: Communicator, parts: Indices, boxes: Boxes, threads: Threads) -> Grouping:
    """Number and label the parts that each rank made on its own, slab by slab. Collective.

    In that order a set-up soon finishes a subdomain's neighbours, and can free its matrix.
    """
    count = int(parts.max(initial=-1)) + 1
    labels = before(comm, count) + np.arange(count)[:, None]
    if count == 0:
        return Grouping(parts, labels)
    low, high = np.split(enclose(group(parts, count), boxes, threads), 2, axis=1)
    widths = np.maximum(np.median(high - low, axis=0), 1e-30)
    places = ((low + high) / 2 - low.min(axis=0)) / widths
    order = np.lexsort(
        np.floor(places + 0.118).T[np.argsort(places.max(axis=0).round(1), kind="stable")]
    )
    return Grouping(np.argsort(order).astype(np.int32)[parts], labels)


def from_labels(labels: Ints) -> Grouping:
    """Group elements by their rows of nested labels. A label is one subdomain on each rank."""
    _, first, subdomain_of = np.unique(labels[:, 0], return_index=True, return_inverse=True)
    return Grouping(subdomain_of.astype(np.int32), labels[first])


def route_by_label(comm: Communicator, labels: Ints) -> Route:
    """Route the elements of each label to the rank that holds most of them. Collective."""
    distinct, which, counts = np.unique(labels, return_inverse=True, return_counts=True)
    ballot = Route.to(comm, distinct % comm.size)
    names, name_of = np.unique(ballot.send(distinct), return_inverse=True)
    best = np.zeros(len(names), np.int64)
    np.maximum.at(best, name_of, ballot.send(counts) * comm.size + ballot.senders)
    return Route.to(comm, ballot.back(best[name_of] % comm.size)[which])


def route_by_count(comm: Communicator, count: int, least: float) -> Route:
    """Pool the elements of consecutive ranks that hold too few for a subdomain. Collective.

    This rank has `count` elements, and a subdomain wants `least`.
    """
    pool = int(before(comm, count) // least)
    opens_pool = pool > before(comm, pool, MPI.MAX, nothing=-1)
    last_opener = before(comm, comm.rank * opens_pool, MPI.MAX)
    return Route.to(comm, np.full(count, comm.rank if opens_pool else last_opener))
