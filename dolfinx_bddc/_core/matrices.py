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


class ElementMatrices(NamedTuple):
    """Packed: the upper triangle, row by row."""

    starts: Ints
    """Where each element's matrix lies, or -1 if it has none."""
    values: Floats


class Stiffness(NamedTuple):
    """The values of a level's operator."""

    matrices: ElementMatrices
    spring_dofs: Ints = np.empty(0, np.int64)
    springs: Floats = np.empty(0)
    """Additions to the diagonal. The ranks' values add up."""
    rows: Rows = Rows()
    """The assembled matrix, if there is one. It then supplies the rows of interior dofs, and the
    matrices only have the interface's nodes. They lie subdomain by subdomain, and are used up."""

    def with_springs(self, dofs: Ints, springs: Floats) -> "Stiffness":
        return self._replace(
            spring_dofs=np.append(self.spring_dofs, dofs), springs=np.append(self.springs, springs)
        )
