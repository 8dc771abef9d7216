"""Fixing nodes: springs that make a singular matrix regular, one for each null vector.

A load that is orthogonal to the null vectors does not stretch the springs. So the solution with
them is also a solution without them.
"""

from mpi4py import MPI

from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Floats, Ints
from .._core.communicator import Communicator
from .._core.elements import Fields
from .._core.errors import BDDCError
from .._core.ranks import total
from .problem import System


class FixingNodes(NamedTuple):
    """Springs at some of a rank's owned dofs."""

    dofs: Ints = np.empty(0, np.int64)
    springs: Floats = np.empty(0)


class FixedMatrix(NamedTuple):
    """The matrix that is factored: the user's, with springs at the fixing nodes."""

    system: System
    fields: Fields
    fixing: FixingNodes

    def multiply(self, x: Floats, is_transposed: bool = False) -> Floats:
        forces = self.system.multiply(x, is_transposed)
        forces[self.fixing.dofs] += self.fixing.springs * x[self.fixing.dofs]
        return forces


def choose_fixing_nodes(comm: Communicator, rows: Floats, fields: Fields) -> FixingNodes:
    """Fix one dof for each independent row, by QR with column pivoting. Collective.

    `rows` has the shape (vectors, owned dofs). Each spring doubles the likely pivot of its dof.
    """
    chosen, norms = [], np.sqrt(total(comm, (rows**2).sum(axis=1)))
    left = rows / np.where(norms > 0, norms, 1.0)[:, None]
    for _ in rows:
        lengths = (left**2).sum(axis=0)
        longest, rank = comm.allreduce((lengths.max(initial=0.0), comm.rank), MPI.MAXLOC)
        if longest < tuning.INDEPENDENT:
            break
        direction = np.zeros(len(rows))
        if rank == comm.rank:
            chosen.append(dof := lengths.argmax())
            direction = left[:, dof] / np.sqrt(lengths[dof])
        direction = total(comm, direction)
        left -= np.outer(direction, direction @ left)
    return FixingNodes(dofs := np.array(chosen, np.int64), fields.pivots(dofs))


def fix_attached(comm: Communicator, system: System, fields: Fields) -> FixingNodes:
    """Check the null space that the user has attached, and choose its fixing nodes. Collective."""
    sizes, attached = fields.magnitudes, system.null_space
    vectors = attached.vectors[:, : len(sizes)]
    for z in vectors:
        forces, supported = system.multiply(z), z[~system.is_free[: len(z)]]
        work = forces @ (forces / sizes) if fields.signs else z @ forces
        energy, weight, on_supports = total(
            comm, np.array([work, z @ (sizes * z), supported @ supported])
        )
        is_strained = energy > tuning.DECLARED_RESIDUAL * weight or weight == 0
        if is_strained or on_supports > tuning.DECLARED_ON_SUPPORTS:
            if not attached.is_of_matrix:
                return FixingNodes()
            raise BDDCError(
                "The null space attached to the matrix is not one. Attach only the motions that "
                "the supports leave free; `setNearNullSpace` is not needed."
            )
    if len(vectors) == 0:
        return FixingNodes()
    return choose_fixing_nodes(comm, vectors * np.sqrt(sizes), fields)
