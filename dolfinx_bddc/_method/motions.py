"""Free motions: those that the user declares as a null space, and those that are a mistake."""

from mpi4py import MPI

import contextlib
from typing import NamedTuple

import numpy as np

from .._core.arrays import Flags, Floats, Ints
from .._core.errors import BDDCError, BreakdownError, free_motions_error, precision_error
from .._core.matrices import Stiffness
from .._core.ranks import total
from .._core.threads import Threads
from .hierarchy import Hierarchy
from .problem import Space, System
from .singularity import SUSPECT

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

    def equals(self, other: "NullSpace | None") -> bool:
        return (
            other is not None
            and self[1:] == other[1:]
            and np.array_equal(self.vectors, other.vectors)
        )

    def removed_from(self, comm: MPI.Intracomm, x: Floats) -> Floats:
        return x - total(comm, self.vectors @ x) @ self.vectors


def pins(
    comm: MPI.Intracomm, system: System, null_space: NullSpace, diagonal: Floats, clamped: Ints
) -> Ints:
    """Dofs, one for each null vector, at which springs hold the body. Their diagonal is doubled.

    A balanced load does not stretch them, so the held matrix's inverse solves the free problem.
    """
    null = null_space.vectors
    pinned, left = [], null * np.sqrt(diagonal)
    for z in null:
        sums = z @ system.multiply(z), z @ (diagonal * z), z[clamped] @ z[clamped]
        energy, weight, on_supports = total(comm, np.array(sums))
        # Supports in a very soft phase hardly show in the energy. The vectors have length 1.
        if energy > 1e-12 * weight or weight == 0 or on_supports > 1e-16:
            if not null_space.is_of_matrix:
                return np.empty(0, np.int64)
            raise BDDCError(
                "The null space attached to the matrix is not one. Attach only the motions that "
                "the supports leave free; `setNearNullSpace` is not needed."
            )
        lengths = (left**2).sum(axis=0)
        _, rank = comm.allreduce((lengths.max(initial=0.0), comm.rank), MPI.MAXLOC)
        direction = np.zeros(len(null))
        if rank == comm.rank:
            pinned.append(dof := lengths.argmax())
            direction = left[:, dof] / np.sqrt(lengths[dof])
        direction = total(comm, direction)
        left -= np.outer(direction, direction @ left)
    return np.array(pinned, np.int64)


def _vanishing(space: Space, x: Floats, where: Flags) -> Floats:
    """Rows that span the combinations of the rows of `x` that are zero somewhere."""
    products = total(space.comm, x[:, where] @ x[:, where].T)
    scale = np.where(products.diagonal() > 0, products.diagonal(), 1.0) ** -0.5
    sizes, basis = np.linalg.eigh(scale[:, None] * products * scale)
    return (scale * basis.T)[sizes < 1e-13] @ x * ~where


def refuse_free_motions(
    space: Space,
    system: System,
    diagonal: Floats,
    pinned: Ints,
    hierarchy: Hierarchy,
    threads: Threads,
) -> None:
    """Raise if all the cells, with the pins and the springs in `diagonal`, leave a motion free.

    At high contrast a soft mode and a free one differ by little more than rounding. Scaling each
    cell to the same stiffness keeps the free ones, and makes the difference plain.
    """
    cells, zeros = system.all_cells(threads), np.zeros(space.size)
    has_spring = diagonal - system.multiply_cells(cells, zeros)[1] > 1e-12 * diagonal
    has_spring[pinned] = True
    table = cells.values.reshape(space.cell_count, -1 if space.cell_count else 1)
    largest = np.maximum(table.max(axis=1, keepdims=True), -table.min(axis=1, keepdims=True))
    np.divide(table, largest, out=table, where=largest > 0)
    weights = np.abs(system.multiply_cells(cells, zeros)[1]) + has_spring
    for shift in (1e-14, 1e-12):
        stiffness = Stiffness(cells, np.arange(space.owned), has_spring + shift * weights)
        with contextlib.suppress(BreakdownError):
            hierarchy.add_levels(lambda *_: stiffness, threshold=3.0)  # noqa: B023
            break
    else:
        return

    def mode(seed: int) -> Floats:
        x = np.zeros(space.owned)
        hierarchy.apply(np.sqrt(weights) * space.random(seed), x)
        return x

    def ritz(x: Floats) -> tuple[Floats, Floats]:
        """The least energies in the span of some rows, and their modes."""
        x = x / np.sqrt(total(space.comm, x**2 @ weights) + 1e-300)[:, None]
        sizes, basis = np.linalg.eigh(total(space.comm, (x * weights) @ x.T))
        is_resolved = sizes > 1e-13 * sizes.max(initial=0)
        x = (basis[:, is_resolved] / np.sqrt(sizes[is_resolved])).T @ x
        forces = [
            system.multiply_cells(cells, space.spread(row))[0] + has_spring * row for row in x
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
        is_free = system.is_free[: space.owned]
        energies, affine = ritz(_vanishing(space, space.affine_fields(), ~is_free))
        if (count := int((energies < SUSPECT).sum())) == 0:
            raise precision_error(space.locate_largest(softest[0]))
        softest = affine
    number = count if count <= _MOST_COUNTED else f"over {_MOST_COUNTED}"
    raise free_motions_error(number, "nothing holds a part", space.locate_largest(softest[0]))
