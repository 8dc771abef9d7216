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

from .._arrays import Flags, offsets_of
from .._libpetsc import Integer, borrow, call
from .._ranks import collectively
from .forms import CellMatrices
from .ownership import Ownership
from .space import Space

_SET_VALUES = 0
"""`MATOP_SET_VALUES`."""
_Address = ctypes.c_void_p
_SetValues = ctypes.CFUNCTYPE(
    ctypes.c_int, _Address, Integer, _Address, Integer, _Address, _Address, ctypes.c_int
)


def evaluate(form: fem.Form, space: Space, is_wanted: Flags) -> CellMatrices:
    topology = space.mesh.topology
    cells = Ownership.of(space.comm, topology.index_map(topology.dim), 1)
    is_caught = cells.spread(is_wanted)
    with collectively(space.comm):
        caught = _catch(form, space, np.flatnonzero(is_caught))
    places, wanted = np.cumsum(is_caught) - 1, np.count_nonzero(is_wanted)
    of_ghosts = np.zeros((len(is_caught) - cells.count, caught.shape[1]))
    of_ghosts[is_caught[cells.count :]] = caught[wanted:]
    arrived, is_kept = cells.from_ghosts(of_ghosts), is_wanted[cells.ghosted]
    np.add.at(caught, places[cells.ghosted[is_kept]], arrived[is_kept])
    return CellMatrices(offsets_of(is_wanted * caught.shape[1]), caught[:wanted].ravel())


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
