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
from .._core.ranks import collectively
from .cells import Integral
from .ownership import Ownership
from .space import Space

_SET_VALUES = 0
"""`MATOP_SET_VALUES`."""
_Address = ctypes.c_void_p
_SetValues = ctypes.CFUNCTYPE(
    ctypes.c_int, _Address, Integer, _Address, Integer, _Address, _Address, ctypes.c_int
)


def integrals(form: fem.Form, space: Space, cells: Ints) -> list[Integral]:
    """One that stands for all, on some cells. Collective."""
    topology, place_of = space.mesh.topology, np.full(space.cell_count, -1)
    place_of[cells] = np.arange(len(cells))
    owners = Ownership.of(space.comm, topology.index_map(topology.dim), 1)
    ghosts = np.flatnonzero(owners.to_ghosts(place_of >= 0))
    with collectively(space.comm):
        caught = _catch(form, space, np.append(cells, owners.count + ghosts))
    of_ghosts = np.zeros((len(owners.ids) - owners.count, caught.shape[1]))
    of_ghosts[ghosts] = caught[len(cells) :]
    arrived, places = owners.from_ghosts(of_ghosts), place_of[owners.ghosted]
    np.add.at(caught, places[places >= 0], arrived[places >= 0])
    entities = cells.astype(np.int32)[:, None]
    return [Integral(0, entities, np.zeros(len(cells), np.uint8), caught, np.empty(0))]


def _catch(form: fem.Form, space: Space, cells: np.ndarray) -> np.ndarray:
    """The matrices of some local cells, which are known by their dofs."""
    block_size, order = space.block_size, space.cell_size
    dofs = block_size * space.cpp.dofmap.map()[cells, :, None] + np.arange(block_size)
    dofs = dofs.reshape(-1, order).astype(PETSc.IntType)
    place_of = {row.tobytes(): i for i, row in enumerate(dofs)}
    caught = np.zeros((len(cells), order**2))

    @_SetValues
    def add(_: int, rows: int, listed: int, __: int, ___: int, values: int, ____: int) -> int:
        place = place_of.get(ctypes.string_at(listed, rows * dofs.itemsize))
        if place is not None:
            caught[place] += borrow(values, order**2, float)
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
