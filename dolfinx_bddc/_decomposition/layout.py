"""How one rank's part of an interface is laid out, for the kernels that work on it."""

from typing import NamedTuple

from .._core.arrays import Flags, Indices, Ints, Ragged
from .._jit.compiler import inline, view


class Layout(NamedTuple):
    """The index arrays of an interface that is split into globs: corners, edges and faces.

    A glob's *neighbours* are the subdomains that share it, and a *side* is one neighbour's copy of
    the glob. An *interface vector* is continuous: it has one entry for each unknown, glob by glob.
    A *torn vector* may jump between subdomains, as in the space W of Sousedík and Mandel, Section
    2. It has one entry for each unknown of each side, subdomain by subdomain.
    """

    glob_offsets: Ints
    """Where each glob lies in an interface vector."""
    is_corner: Flags
    side_offsets: Ints
    """Where each glob's sides start. They are consecutive, and include those on other ranks."""
    glob_of: Indices
    """The glob of each side."""
    sides: Ragged
    """The sides of each subdomain of this rank, in the order of their globs."""
    torn_offsets: Ints
    """Where each subdomain lies in a torn vector."""
    side_starts: Ints
    """Where each side lies in a torn vector, or -1 if it is on another rank."""


@inline
def glob_size(layout: Layout, glob: int) -> int:
    return layout.glob_offsets[glob + 1] - layout.glob_offsets[glob]


@inline
def neighbour_count(layout: Layout, glob: int) -> int:
    return layout.side_offsets[glob + 1] - layout.side_offsets[glob]


@view
def sides_of(layout: Layout, subdomain: int) -> Indices:
    return layout.sides.entries[
        layout.sides.offsets[subdomain] : layout.sides.offsets[subdomain + 1]
    ]
