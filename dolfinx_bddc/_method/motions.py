"""Free motions: those that the user declares as a null space, and those that are a mistake."""

from mpi4py import MPI

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Flags, Floats, Ints
from .._core.elements import Fields
from .._core.errors import BDDCError, BreakdownError, free_motions_error, precision_error
from .._core.matrices import Stiffness
from .._core.ranks import total
from .._core.threads import Threads
from .formats import SolveMode
from .hierarchy import Hierarchy
from .problem import Space, System

SUSPECT = 2e-15
"""A mode with less energy may owe all of it to rounding."""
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


def without(comm: MPI.Intracomm, rows: Floats, x: Floats) -> Floats:
    """The part of a vector that is orthogonal to some orthonormal rows."""
    return x - total(comm, rows @ x) @ rows


class Pins(NamedTuple):
    """Springs at some of a rank's dofs."""

    dofs: Ints = np.empty(0, np.int64)
    springs: Floats = np.empty(0)


class Held(NamedTuple):
    """The matrix that is factored: the user's, with pins."""

    system: System
    fields: Fields
    pins: Pins

    def multiply(self, x: Floats, is_transposed: bool = False) -> Floats:
        forces = self.system.multiply(x, is_transposed)
        forces[self.pins.dofs] += self.pins.springs * x[self.pins.dofs]
        return forces


def pin_null_space(comm: MPI.Intracomm, system: System, null: NullSpace, fields: Fields) -> Pins:
    """A balanced load does not stretch the pins, so the held matrix solves the free problem."""
    sizes = fields.magnitudes
    for z in null.vectors[:, : len(sizes)]:
        forces, supported = system.multiply(z), z[~system.is_free[: len(z)]]
        work = forces @ (forces / sizes) if fields.signs else z @ forces
        energy, weight, on_supports = total(
            comm, np.array([work, z @ (sizes * z), supported @ supported])
        )
        # Supports in a very soft phase hardly show in the energy. The vectors have length 1.
        if energy > 1e-12 * weight or weight == 0 or on_supports > 1e-16:
            if not null.is_of_matrix:
                return Pins()
            raise BDDCError(
                "The null space attached to the matrix is not one. Attach only the motions that "
                "the supports leave free; `setNearNullSpace` is not needed."
            )
    return (
        pin(comm, null.vectors[:, : len(sizes)] * np.sqrt(sizes), fields)
        if len(null.vectors)
        else Pins()
    )


def pin(comm: MPI.Intracomm, rows: Floats, fields: Fields) -> Pins:
    """One for each independent row, where they are most independent. Each doubles a pivot."""
    pinned, norms = [], np.sqrt(total(comm, (rows**2).sum(axis=1)))
    left = rows / np.where(norms > 0, norms, 1.0)[:, None]
    for _ in rows:
        lengths = (left**2).sum(axis=0)
        longest, rank = comm.allreduce((lengths.max(initial=0.0), comm.rank), MPI.MAXLOC)
        if longest < 1e-28:
            break
        direction = np.zeros(len(rows))
        if rank == comm.rank:
            pinned.append(dof := lengths.argmax())
            direction = left[:, dof] / np.sqrt(lengths[dof])
        direction = total(comm, direction)
        left -= np.outer(direction, direction @ left)
    return Pins(dofs := np.array(pinned, np.int64), fields.pivots(dofs))


def _vanishing(space: Space, x: Floats, where: Flags) -> Floats:
    """Rows that span the combinations of the rows of `x` that are zero somewhere."""
    products = total(space.comm, x[:, where] @ x[:, where].T)
    scale = np.where(products.diagonal() > 0, products.diagonal(), 1.0) ** -0.5
    sizes, basis = np.linalg.eigh(scale[:, None] * products * scale)
    return (scale * basis.T)[sizes < 1e-13] @ x * ~where


def orthonormal(space: Space, x: Floats, weights: Floats) -> Floats:
    """Rows that span as much of the rows of `x` as rounding lets be told apart."""
    x = x / np.sqrt(total(space.comm, x**2 @ weights) + 1e-300)[:, None]
    sizes, basis = np.linalg.eigh(total(space.comm, (x * weights) @ x.T))
    is_resolved = sizes > 1e-13 * sizes.max(initial=0)
    return (basis[:, is_resolved] / np.sqrt(sizes[is_resolved])).T @ x


def refuse_free_constants(space: Space, held: Held) -> None:
    """Raise if nothing resists a constant in a later field, which the factors need not show."""
    sizes, is_free = held.fields.magnitudes, held.system.is_free[: space.owned]
    for field in itertools.chain(*held.fields.groups[1:]):
        z = ((held.fields.of_dofs == field) & is_free).astype(float)
        sums = (held.multiply(z) ** 2 / sizes).sum(), (z * sizes).sum()
        forces, weight = total(space.comm, np.array(sums))
        if forces < 1e-26 * weight:
            what = f"nothing fixes a constant in field {field}, as"
            raise free_motions_error(1, what, space.locate_largest(z), z[None])


def refuse_singular(space: Space, held: Held, solve: Callable[[Floats, bool], Floats]) -> None:
    """Raise if a matrix of any kind is singular. Contrast alone can make it look so."""
    sizes = held.fields.magnitudes
    loads = [np.sqrt(sizes) * space.random(seed) for seed in range(16)]
    right, left = (
        orthonormal(space, np.array([solve(load, flag) for load in loads]), sizes)
        for flag in (False, True)
    )
    forces = np.reshape([held.multiply(x) for x in right], right.shape)
    _, energies, mixes = np.linalg.svd(total(space.comm, left @ forces.T), full_matrices=False)
    if count := int((energies < SUSPECT).sum()):
        place = space.locate_largest(np.sqrt(sizes) * (mixes[-1] @ right))
        if (energies[:-count] < _GAP).any():
            raise precision_error(place)
        number = count if count < len(loads) else f"at least {count}"
        modes = mixes[-count:] @ right if count < len(loads) else None
        raise free_motions_error(number, "nothing holds a part, or fixes a field,", place, modes)


def refuse_free_motions(space: Space, held: Held, hierarchy: Hierarchy, threads: Threads) -> bool:
    """Raise if all the cells, with the pins and the springs on the diagonal, leave a motion free.

    Return whether that could be told, which takes semidefinite cells.
    At high contrast a soft mode and a free one differ by little more than rounding. Scaling each
    cell to the same stiffness keeps the free ones, and makes the difference plain.
    """
    system, diagonal = held.system, held.system.diagonal
    cells, zeros = system.all_cells(threads), np.zeros(space.size)
    has_spring = diagonal - system.multiply_cells(cells, zeros)[1] > 1e-12 * diagonal
    has_spring[held.pins.dofs] = True
    starts = np.sort(cells.starts)
    largest = np.maximum.reduceat(np.abs(cells.values), starts)
    cells.values[:] /= np.where(largest > 0, largest, 1).repeat(
        np.diff(starts, append=len(cells.values))
    )
    weights = np.abs(system.multiply_cells(cells, zeros)[1]) + has_spring
    for shift in (1e-14, 1e-12):
        stiffness = Stiffness((cells,), np.arange(space.owned), has_spring + shift * weights)
        with contextlib.suppress(BreakdownError):
            hierarchy.set_up(lambda *_: stiffness)  # noqa: B023
            break
    else:
        return False

    def mode(seed: int) -> Floats:
        x = np.zeros(space.owned)
        hierarchy.apply(np.sqrt(weights) * space.random(seed), x, SolveMode())
        return x

    def ritz(x: Floats) -> tuple[Floats, Floats]:
        """The least energies in the span of some rows, and their modes."""
        x = orthonormal(space, x, weights)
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
        return True
    if (energies[count:] < _GAP).any():
        # Bending hides the free motions of a slender body, but not from among the affine ones.
        is_free = system.is_free[: space.owned]
        energies, affine = ritz(_vanishing(space, space.affine_fields(), ~is_free))
        if (count := int((energies < SUSPECT).sum())) == 0:
            raise precision_error(space.locate_largest(softest[0]))
        softest = affine
    number = count if count <= _MOST_COUNTED else f"over {_MOST_COUNTED}"
    place, found = space.locate_largest(softest[0]), softest[:count] if number == count else None
    raise free_motions_error(number, "nothing holds a part", place, found)
