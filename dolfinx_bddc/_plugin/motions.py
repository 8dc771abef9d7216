"""Free motions: those that the user declares as a null space, and those that are a mistake."""

from mpi4py import MPI

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._arrays import Flags, Floats, Ints
from .._errors import BDDCError, BreakdownError
from .._fem import forms
from .._fem.space import Space
from .._kernels.multifrontal import Stiffness
from .._method.hierarchy import Hierarchy
from .._method.level import Level
from .._ranks import total
from .checks import free_motions_error, precision_error, random_vector
from .matrix import Matrix

SUSPECT = 2e-15
"""A mode with less energy, relative to the diagonal, may owe all of it to rounding."""
_GAP = 3e-13
"""Free motions stand apart from the next mode. Those of a slender body rise by 40 times at most."""
_MOST_COUNTED = 64


class NullSpace(NamedTuple):
    vectors: Floats
    """Their owned parts, as rows."""
    is_of_operator: bool
    """Only then may the solution be kept orthogonal to them."""
    is_of_matrix: bool
    """If not, the preconditioning matrix may well be definite."""

    @classmethod
    def attached_to(cls, space: Space, operator: PETSc.Mat, matrix: PETSc.Mat) -> "NullSpace":
        (size, whole), rows = matrix.getSizes()[0], []
        of_operator, of_matrix = operator.getNullSpace(), matrix.getNullSpace()
        if attached := of_operator or of_matrix:
            rows = [vector.array_r for vector in attached.getVecs()]
            rows += [np.full(size, whole**-0.5)] * attached.hasConstant()
        return cls(
            np.reshape([space.inward(row) for row in rows], (len(rows), space.owned)),
            bool(of_operator),
            bool(of_matrix),
        )


def pins(
    space: Space, matrix: Matrix, null_space: NullSpace, diagonal: Floats, clamped: Ints
) -> Ints:
    """Dofs, one for each null vector, at which springs hold the body. Their diagonal is doubled.

    A balanced load does not stretch them, so the held matrix's inverse solves the free problem.
    """
    null = null_space.vectors
    pinned, left = [], null * np.sqrt(diagonal)
    for z in null:
        sums = z @ matrix.multiply(z), z @ (diagonal * z), z[clamped] @ z[clamped]
        energy, weight, on_supports = total(space.comm, np.array(sums))
        # Supports in a very soft phase hardly show in the energy. The vectors have length 1.
        if energy > 1e-12 * weight or weight == 0 or on_supports > 1e-16:
            if not null_space.is_of_matrix:
                return np.empty(0, np.int64)
            raise BDDCError(
                "The null space attached to the matrix is not one. Attach only the motions that "
                "the supports leave free; `setNearNullSpace` is not needed."
            )
        lengths = (left**2).sum(axis=0)
        _, rank = space.comm.allreduce((lengths.max(initial=0.0), space.comm.rank), MPI.MAXLOC)
        direction = np.zeros(len(null))
        if rank == space.comm.rank:
            pinned.append(dof := lengths.argmax())
            direction = left[:, dof] / np.sqrt(lengths[dof])
        direction = total(space.comm, direction)
        left -= np.outer(direction, direction @ left)
    return np.array(pinned, np.int64)


def may_be_singular(level: Level, diagonal: Floats) -> bool:
    """A cheap screen for `softest_energy`, with wide margins: tiny pivots, or a soft interface."""
    interface, comm = level.interface, level.elements.comm
    weights, noise = (
        diagonal[interface.dofs],
        np.random.default_rng(comm.rank).random(len(interface.dofs)),
    )
    load = np.sqrt(weights) * interface.sum(noise - 0.5)
    u = level.interface_correction(load)
    is_tiny = level.interiors.smallest_pivot < 1e-9 * diagonal[level.elements.is_free].max(
        initial=0.0
    )
    sums = np.array([is_tiny, (u * load).sum(), (u * u * weights).sum()])
    tiny, energy, weight = total(comm, sums)
    return tiny > 0 or not energy >= 100 * SUSPECT * weight


def softest_energy(
    space: Space, matrix: Matrix, solve: Callable[[Floats], Floats], diagonal: Floats, pinned: Ints
) -> float:
    """About the least energy of a mode, relative to the diagonal, by inverse iteration."""
    x = random_vector(space) / np.sqrt(diagonal)
    for _ in range(2):
        x = solve(diagonal * x)
        forces = matrix.multiply(x)
        forces[pinned] += diagonal[pinned] * x[pinned]
        energy, weight = total(space.comm, np.array([(x * forces).sum(), (x * x * diagonal).sum()]))
        if not SUSPECT < energy / weight < 100 * SUSPECT:
            break  # A second step would not change the verdict.
    return energy / weight


def _vanishing(space: Space, x: Floats, where: Flags) -> Floats:
    """Rows that span the combinations of the rows of `x` that are zero somewhere."""
    products = total(space.comm, x[:, where] @ x[:, where].T)
    scale = np.where(products.diagonal() > 0, products.diagonal(), 1.0) ** -0.5
    sizes, basis = np.linalg.eigh(scale[:, None] * products * scale)
    return (scale * basis.T)[sizes < 1e-13] @ x * ~where


def refuse_free_motions(
    space: Space,
    cells: forms.CellMatrices,
    diagonal: Floats,
    pinned: Ints,
    hierarchy: Hierarchy,
) -> None:
    """Raise if all the cells, with the pins and the springs in `diagonal`, leave a motion free.

    At high contrast a soft mode and a free one differ by little more than rounding. Scaling each
    cell to the same stiffness keeps the free ones, and makes the difference plain.
    """
    zeros = np.zeros(space.size)
    has_spring = diagonal - forms.multiply(space, cells, zeros)[1] > 1e-12 * diagonal
    has_spring[pinned] = True
    order = space.cell_size
    table = cells.matrices.reshape(-1, order * (order + 1) // 2)
    largest = np.maximum(table.max(axis=1, keepdims=True), -table.min(axis=1, keepdims=True))
    np.divide(table, largest, out=table, where=largest > 0)
    weights = np.abs(forms.multiply(space, cells, zeros)[1]) + has_spring
    try:
        springs = np.arange(space.owned), has_spring + 1e-14 * weights
        hierarchy.add_levels(Stiffness(*cells, *springs), threshold=3.0)
    except BreakdownError:
        return

    def mode(seed: int) -> Floats:
        load = space.padded(np.sqrt(weights) * random_vector(space, seed))
        return hierarchy.levels[0].apply(load)[: space.owned]

    def ritz(x: Floats) -> tuple[Floats, Floats]:
        """The least energies in the span of some rows, and their modes."""
        x = x / np.sqrt(total(space.comm, x**2 @ weights) + 1e-300)[:, None]
        sizes, basis = np.linalg.eigh(total(space.comm, (x * weights) @ x.T))
        is_resolved = sizes > 1e-13 * sizes.max(initial=0)
        x = (basis[:, is_resolved] / np.sqrt(sizes[is_resolved])).T @ x
        forces = [
            forms.multiply(space, cells, space.spread(row))[0] + has_spring * row for row in x
        ]
        energies, mixes = np.linalg.eigh(total(space.comm, x @ np.reshape(forces, x.shape).T))
        return space.comm.bcast(energies), mixes.T @ x

    modes: list[Floats] = []
    count = 0
    while count >= len(modes) - 2 and len(modes) < _MOST_COUNTED + 8:
        modes += [mode(len(modes) + i) for i in range(8)]
        energies, softest = ritz(np.array(modes))
        count = int((energies < SUSPECT).sum())
    if count == 0:
        return
    if (energies[count:] < _GAP).any():
        # Bending hides the free motions of a slender body, but not from among the affine ones.
        is_free = hierarchy.levels[0].elements.is_free[: space.owned]
        energies, affine = ritz(_vanishing(space, space.affine_fields(), ~is_free))
        if (count := int((energies < SUSPECT).sum())) == 0:
            raise precision_error(space.locate_largest(softest[0]))
        softest = affine
    number = count if count <= _MOST_COUNTED else f"over {_MOST_COUNTED}"
    raise free_motions_error(number, "nothing holds a part", space.locate_largest(softest[0]))
