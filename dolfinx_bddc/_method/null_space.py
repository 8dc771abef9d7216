"""Finding the null vectors of a matrix, and checking vectors that are meant to be null."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import tuning
from .._core.arrays import Flags, Floats
from .._core.communicator import Communicator
from .._core.diagnoses import IllConditioned, NullVectors
from .._core.errors import singular_message
from .._core.ranks import total
from .factors import Inverse
from .fixing import FixedMatrix
from .problem import Space


class Eigenproblem(NamedTuple):
    """The problem A x = λ diag(σ) x, on owned vectors, with an approximate inverse of A."""

    multiply: Callable[[Floats], Floats]
    inverse: Inverse
    magnitudes: Floats
    is_free: Flags
    is_semidefinite: bool


def find_null_vectors(
    space: Space, original: Eigenproblem, equilibrated: Eigenproblem | None = None
) -> NullVectors | IllConditioned | None:
    """Find the modes whose energy is mere rounding, by block inverse iteration. Collective.

    The trial vectors are M⁻¹ √σ g for random g, in which null vectors dominate. Blocks are added
    until the Rayleigh–Ritz values of their span go on past the null ones. Those are true null
    vectors only if a gap follows them: a slender body has low modes at every level.

    The search uses the `equilibrated` matrix, unless the `original` one contradicts its result.
    """
    problem = equilibrated or original
    roots = np.sqrt(problem.magnitudes)
    trials: list[list[Floats]] = [[] for _ in range(2 - problem.is_semidefinite)]
    count = 0
    while count >= len(trials[0]) - 2 and len(trials[0]) <= tuning.MOST_NULL_VECTORS:
        for seed in range(len(trials[0]), len(trials[0]) + tuning.NULL_BLOCK):
            for is_transposed, vectors in enumerate(trials):
                vectors.append(problem.inverse(roots * space.random(seed), bool(is_transposed)))
        energies, modes = _ritz(space.comm, problem, *map(np.array, trials))
        count = int((energies < tuning.NULL_ENERGY).sum())
    if count == 0:
        return None
    # An element with stiff terms of its own can bury the weak one that holds a soft neighbour.
    if equilibrated and not _are_null(space.comm, original, modes[:count]):
        return find_null_vectors(space, original)
    place = space.locate_largest(roots * modes[0])
    if (energies[count:] < tuning.NULL_GAP).any():
        if not problem.is_semidefinite:
            return IllConditioned(place)
        # Bending hides the rigid body modes of a slender body, but not among affine functions.
        affine = _vanishing(space.comm, space.affine_fields(), ~problem.is_free)
        energies, modes = _ritz(space.comm, problem, affine)
        if (count := int((energies < tuning.NULL_ENERGY).sum())) == 0:
            return IllConditioned(place)
        place = space.locate_largest(roots * modes[0])
    cause = "nothing holds the body, or its part"
    cause = cause if problem.is_semidefinite else "nothing fixes a field, or holds a part"
    if count > tuning.MOST_NULL_VECTORS:
        return NullVectors(singular_message(f"over {tuning.MOST_NULL_VECTORS}", cause, place), None)
    message = singular_message(count, cause, place)
    return NullVectors(message, modes[:count], is_certain=problem.is_semidefinite)


def check_constants(space: Space, matrix: FixedMatrix) -> NullVectors | None:
    """Check whether a constant in a later field, such as a pressure, is a null vector. Collective.

    Static pivoting hides that one from the factors, and so from inverse iteration.
    """
    fields, is_free = matrix.fields, matrix.system.is_free[: space.owned]
    for field in itertools.chain(*fields.groups[1:]):
        z = ((fields.of_dofs == field) & is_free).astype(float)
        if is_null(space.comm, z, matrix.multiply(z), fields.magnitudes, tuning.CONSTANT_RESIDUAL):
            cause = f"nothing fixes a constant in field {field}, as"
            return NullVectors(singular_message(1, cause, space.locate_largest(z)), z[None])
    return None


def is_null(
    comm: Communicator, z: Floats, forces: Floats, magnitudes: Floats, tolerance: float
) -> bool:
    """Tell whether ‖A z / √σ‖² < tolerance ‖√σ z‖², given the `forces` A z. Collective."""
    sums = np.array([(forces**2 / magnitudes).sum(), (z**2 * magnitudes).sum()])
    residual, length = total(comm, sums)
    return bool(residual < tolerance * length)


def orthonormal(comm: Communicator, rows: Floats, magnitudes: Floats) -> Floats:
    """Make a σ-orthonormal basis for as much of the rows' span as rounding resolves. Collective."""
    rows = rows / np.sqrt(total(comm, rows**2 @ magnitudes) + 1e-300)[:, None]
    sizes, basis = np.linalg.eigh(total(comm, (rows * magnitudes) @ rows.T))
    is_resolved = sizes > tuning.RESOLVED * sizes.max(initial=0)
    return (basis[:, is_resolved] / np.sqrt(sizes[is_resolved])).T @ rows


def project_out(comm: Communicator, rows: Floats, x: Floats) -> Floats:
    """Take the part of a vector that is orthogonal to some orthonormal rows. Collective."""
    return x - total(comm, rows @ x) @ rows


def _are_null(comm: Communicator, problem: Eigenproblem, modes: Floats) -> bool:
    """Tell whether a symmetric matrix has no energy in the span of some rough modes."""
    energies, mixes = _ritz(comm, problem, modes)
    if (energies > tuning.NULL_GAP).any():
        # A stiff part magnifies the roughness, which a step of inverse iteration removes.
        smooth = [problem.inverse(problem.magnitudes * mix, False) for mix in mixes]
        energies, _ = _ritz(comm, problem, np.array(smooth))
    return int((energies < tuning.NULL_GAP).sum()) == len(modes)


def _ritz(comm: Communicator, problem: Eigenproblem, *spans: Floats) -> tuple[Floats, Floats]:
    """Find the least energies in a span of rows, ascending, and their modes.

    They are the singular values of Y A Xᵀ, with orthonormal bases X of the first span and Y of the
    last, which holds the transpose's trial vectors.
    """
    bases = [orthonormal(comm, span, problem.magnitudes) for span in spans]
    forces = np.reshape([problem.multiply(x) for x in bases[0]], bases[0].shape)
    projected = total(comm, bases[-1] @ forces.T)
    _, energies, mixes = comm.bcast(tuple(np.linalg.svd(projected, full_matrices=False)))
    return energies[::-1], mixes[::-1] @ bases[0]


def _vanishing(comm: Communicator, rows: Floats, where: Flags) -> Floats:
    """Span the combinations of some rows that are zero at the marked dofs."""
    products = total(comm, rows[:, where] @ rows[:, where].T)
    scale = np.where(products.diagonal() > 0, products.diagonal(), 1.0) ** -0.5
    sizes, basis = np.linalg.eigh(scale[:, None] * products * scale)
    return (scale * basis.T)[sizes < tuning.RESOLVED] @ rows * ~where
