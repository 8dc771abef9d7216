"""The values of a level: its elements' matrices, and the assembled one."""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Indices, Ints


class Csr(NamedTuple):
    """A sparse matrix by rows."""

    offsets: np.ndarray = np.empty(0, np.int32)
    columns: np.ndarray = np.empty(0, np.int32)
    values: Floats = np.empty(0)


class Rows(NamedTuple):
    """A rank's rows of an assembled matrix."""

    own: Csr = Csr()
    """Their entries in the columns of owned dofs."""
    foreign: Csr = Csr()
    """The others. It has no offsets on a single rank."""
    foreign_dofs: Indices = np.empty(0, np.int32)
    """The local dof of each column of `foreign`, or one past the last if there is none."""


class Border(NamedTuple):
    """The rows and columns of global unknowns: one row here for each, over the owned dofs."""

    columns: Floats
    rows: Floats
    corner: Floats
    """The entries between them, on all ranks."""


class ElementMatrices(NamedTuple):
    """Packed: the upper triangle, row by row."""

    starts: Ints
    """Where each element's matrix lies, or -1 if it has none."""
    values: Floats


class Stiffness(NamedTuple):
    """The values of a level's operator."""

    matrices: tuple[ElementMatrices, ...]
    """The second, if there is one, has their transposes."""
    spring_dofs: Ints = np.empty(0, np.int64)
    springs: Floats = np.empty(0)
    """Additions to the diagonal. The ranks' values add up."""
    rows: tuple[Rows, ...] = ()
    """The assembled matrix likewise, if there is one. It supplies the interiors' rows. The matrices
    then have only the interface's nodes, lie subdomain by subdomain, and are used up."""
    magnitudes: Floats | None = None
    """By dof, if they are known: the sizes that the pivots are likely to have."""

    def with_springs(self, dofs: Ints, springs: Floats) -> "Stiffness":
        return self._replace(
            spring_dofs=np.append(self.spring_dofs, dofs), springs=np.append(self.springs, springs)
        )
