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
from .._core.communicator import collectively
from .._core.libpetsc import Integer, borrow, call
from .blocks import Block, unrolled
from .evaluation import Integral
from .ownership import Ownership
from .space import Space

_SET_VALUES = 0
"""`MATOP_SET_VALUES`."""
_Address = ctypes.c_void_p
_SetValues = ctypes.CFUNCTYPE(
    ctypes.c_int, _Address, Integer, _Address, Integer, _Address, _Address, ctypes.c_int
)


def integrals(
    form: fem.Form, factor: float, test: Block, trial: Block, space: Space, cells: Ints
) -> list[Integral]:
    """Catch a form's matrices on some cells, as one integral that stands for all. Collective."""
    topology, place_of = space.mesh.topology, np.full(space.cell_count, -1)
    place_of[cells] = np.arange(len(cells))
    owners = Ownership.of(space.comm, topology.index_map(topology.dim), 1)
    ghosts = np.flatnonzero(owners.to_ghosts(place_of >= 0))
    with collectively(space.comm):
        caught = _catch(form, test, trial, np.append(cells, owners.count + ghosts))
    of_ghosts = np.zeros((len(owners.ids) - owners.count, caught.shape[1]))
    of_ghosts[ghosts] = caught[len(cells) :]
    arrived, places = owners.from_ghosts(of_ghosts), place_of[owners.ghosted]
    np.add.at(caught, places[places >= 0], arrived[places >= 0])
    window = test.first, trial.first, test.cell_size, trial.cell_size
    return [Integral.stored(cells, caught[: len(cells)], window, factor)]


def _catch(form: fem.Form, test: Block, trial: Block, cells: np.ndarray) -> np.ndarray:
    """Run the assembler, and keep the matrices of some local cells, known by their dofs."""
    dofmaps, entries = (test.cpp.dofmap, trial.cpp.dofmap), test.cell_size * trial.cell_size
    dofs = unrolled(dofmaps[0].map()[cells], dofmaps[0].index_map_bs).astype(PETSc.IntType)
    place_of = {row.tobytes(): i for i, row in enumerate(dofs)}
    caught = np.zeros((len(cells), entries))

    @_SetValues
    def add(_: int, rows: int, listed: int, __: int, ___: int, values: int, ____: int) -> int:
        place = place_of.get(ctypes.string_at(listed, rows * dofs.itemsize))
        if place is not None:
            caught[place] += borrow(values, entries, float)
        return 0

    catcher = PETSc.Mat().create(MPI.COMM_SELF)
    try:
        sizes = [
            (d.index_map.size_local + d.index_map.num_ghosts) * d.index_map_bs for d in dofmaps
        ]
        catcher.setSizes(sizes, [dofmap.index_map_bs for dofmap in dofmaps])
        catcher.setType("shell")
        catcher.setUp()
        call("MatShellSetOperation", catcher.handle, _SET_VALUES, add)
        assemble_matrix(catcher, form)
    finally:
        catcher.destroy()
    return caught
