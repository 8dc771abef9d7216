"""The matrices of single cells, caught from DOLFINx's assembler on their way into a matrix.

This is slow, but sees every integral: those on edges and at points, whose entities a form does not
tell; those that a rank evaluates in a ghost cell; and those over another mesh.
"""

from mpi4py import MPI

import ctypes

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from .._core.arrays import Ints
from .._core.libpetsc import Integer, borrow, call
from .._core.matrices import ElementMatrices
from .._core.ranks import collectively
from .._core.threads import Threads
from .cells import empty_matrices
from .ownership import Ownership
from .space import Space

_SET_VALUES = 0
"""`MATOP_SET_VALUES`."""
_Address = ctypes.c_void_p
_SetValues = ctypes.CFUNCTYPE(
    ctypes.c_int, _Address, Integer, _Address, Integer, _Address, _Address, ctypes.c_int
)


def evaluate(form: fem.Form, space: Space, cells: Ints, threads: Threads) -> ElementMatrices:
    topology, result = space.mesh.topology, empty_matrices(space, cells)
    owners = Ownership.of(space.comm, topology.index_map(topology.dim), 1)
    is_wanted = result.starts >= 0
    ghosts = np.flatnonzero(owners.to_ghosts(is_wanted))
    with collectively(space.comm):
        caught = _catch(form, space, np.append(cells, owners.count + ghosts))
    size = caught.shape[1]
    of_ghosts = np.zeros((len(owners.ids) - owners.count, size))
    of_ghosts[ghosts] = caught[len(cells) :]
    arrived, is_kept = owners.from_ghosts(of_ghosts), is_wanted[owners.ghosted]
    np.add.at(caught, result.starts[owners.ghosted[is_kept]] // size, arrived[is_kept])
    return result._replace(values=caught[: len(cells)].ravel())


def _catch(form: fem.Form, space: Space, cells: np.ndarray) -> np.ndarray:
    """The packed matrices of some local cells, which are known by their dofs."""
    block_size, order = space.block_size, space.cell_size
    dofs = block_size * space.cpp.dofmap.map()[cells, :, None] + np.arange(block_size)
    dofs = dofs.reshape(-1, order).astype(PETSc.IntType)
    place_of, upper = {row.tobytes(): i for i, row in enumerate(dofs)}, np.triu_indices(order)
    caught = np.zeros((len(cells), len(upper[0])))

    @_SetValues
    def add(_: int, rows: int, listed: int, __: int, ___: int, values: int, ____: int) -> int:
        place = place_of.get(ctypes.string_at(listed, rows * dofs.itemsize))
        if place is not None:
            caught[place] += borrow(values, order**2, float).reshape(order, order)[upper]
        return 0

    catcher = PETSc.Mat().create(MPI.COMM_SELF)
    try:
        catcher.setSizes(space.size, block_size)
        catcher.setType("shell")
        catcher.setUp()
        call("MatShellSetOperation", catcher.handle, _SET_VALUES, add)
        assemble_matrix(catcher, form)
    finally:
        catcher.destroy()
    return caught
