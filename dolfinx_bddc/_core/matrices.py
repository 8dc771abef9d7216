"""The values of a level: its elements' matrices, and the assembled one."""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices, Ints


class Csr(NamedTuple):
    """A sparse matrix in compressed sparse row format."""

    offsets: np.ndarray = np.empty(0, np.int32)
    columns: np.ndarray = np.empty(0, np.int32)
    values: Floats = np.empty(0)


class Rows(NamedTuple):
    """A rank's rows of an assembled matrix."""

    own: Csr = Csr()
    """The entries in the columns of owned dofs."""
    foreign: Csr = Csr()
    """The entries in other ranks' columns. On a single rank this matrix has no offsets."""
    foreign_dofs: Indices = np.empty(0, np.int32)
    """The local dof of each column of `foreign`, or one past the last if there is none."""


class Border(NamedTuple):
    """The dense rows and columns of global unknowns, such as multipliers on a Real space.

    `columns` and `rows` each have one row for each global unknown, over the owned dofs.
    """

    columns: Floats
    rows: Floats
    corner: Floats
    """The entries between the global unknowns, on all ranks."""


class ElementMatrices(NamedTuple):
    """The elements' matrices, each packed as its upper triangle, row by row."""

    starts: Ints
    """Where each element's matrix lies, or -1 if it has none."""
    values: Floats


class Stiffness(NamedTuple):
    """The values of a level's operator."""

    matrices: tuple[ElementMatrices, ...]
    """The element matrices. If they are nonsymmetric, a second entry has their transposes."""
    spring_dofs: Ints = np.empty(0, np.int64)
    springs: Floats = np.empty(0)
    """Additions to the diagonal at `spring_dofs`. The ranks' values add up."""
    rows: tuple[Rows, ...] = ()
    """The assembled matrix, if there is one, and likewise its transpose.

    It supplies the interiors' rows. The element matrices then cover only the interface's nodes, lie
    subdomain by subdomain, and are discarded as the set-up uses them.
    """
    magnitudes: Floats | None = None
    """The likely size of each dof's pivot, if it is known."""

    def with_springs(self, dofs: Ints, springs: Floats) -> "Stiffness":
        return self._replace(
            spring_dofs=np.append(self.spring_dofs, dofs), springs=np.append(self.springs, springs)
        )
