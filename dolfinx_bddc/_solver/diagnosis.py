"""Examining factors that went through: is the matrix singular, buckled, or definite after all?"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import tuning
from .._core.arrays import Floats
from .._core.diagnoses import (
    Diagnosis,
    ExcessInertia,
    IllConditioned,
    NegativeEnergy,
    NullVectors,
    SingleInDoubt,
)
from .._core.errors import BDDCError
from .._core.ranks import anywhere
from .._core.systems import Classification, MatrixType
from .._method.decomposition import Decomposition
from .._method.equilibration import EquilibratedMatrix
from .._method.factors import Factors
from .._method.fixing import FixedMatrix
from .._method.formats import FactorFormat, SolveMode
from .._method.hierarchy import Hierarchy
from .._method.multilevel import MultilevelFactors
from .._method.null_space import Eigenproblem, check_constants, find_null_vectors
from .._method.spectrum import lowest_mode
from .._method.waves import Refactorisation
from . import krylov
from .choices import Choices
from .strategy import Strategy, retry, tightening_for


def diagnose(
    decomposition: Decomposition,
    factors: Factors,
    matrix: FixedMatrix,
    choices: Choices,
    affords_exact: Callable[[Factors, bool], bool],
) -> Diagnosis | None:
    """Say what is wrong with finished factors, if anything. Collective.

    `affords_exact` tells whether exact factors are worth their cost, given whether they are needed.
    """
    space, system, count = decomposition.space, matrix.system, factors.excess_inertia
    strategy = choices.strategy
    if not strategy.is_exact and count > choices.harmless_negative_modes:
        inertia = ExcessInertia(count, affords_exact(factors, count > tuning.MANY_NEGATIVE_MODES))
        if tightening_for(inertia) > strategy.tightening:
            return inertia
    with decomposition.team.phase("Check", 1):
        found = _diagnose_lowest_mode(decomposition, factors, matrix, strategy)
        found = found or check_constants(space, matrix)
    # The fixing nodes are taken by a border or by the user's null space, if there is one.
    if isinstance(found, NullVectors) and (system.border or len(system.null_space.vectors)):
        return replace(found, vectors=None)
    return found


def classify(factors: Factors, matrix: FixedMatrix) -> Classification:
    """Settle the type of a matrix that may look definite, and yet needed signs. Collective.

    Cut into subdomains, a compressed body buckles at as little as 1 / τ of its true load, so
    negative pivots outside the interiors prove nothing. Without its signs the preconditioner is
    definite, and CG cannot solve for a random load without meeting any negative energy there is.
    """
    classification, comm = matrix.system.classification, factors.comm
    if not (classification.is_definite and matrix.fields.signs):
        return classification
    if not anywhere(comm, factors.has_negative_interior):
        roots = np.sqrt(matrix.fields.magnitudes)
        load = roots * (np.random.default_rng(comm.rank).random(len(roots)) - 0.5)
        system = krylov.Functions(matrix.multiply, factors.inverse(has_signs=False), False)
        stop = krylov.Stop(comm, tuning.DEFINITE_RTOL, tuning.DEFINITE_STEPS, 1 / roots)
        if krylov.iterate(krylov.Method.CG, system, np.zeros(len(load)), load, stop).has_converged:
            return classification
    return Classification(MatrixType.INDEFINITE, "one of its modes has negative energy")


def _diagnose_lowest_mode(
    decomposition: Decomposition, factors: Factors, matrix: FixedMatrix, strategy: Strategy
) -> Diagnosis | None:
    """Look at the softest mode, with ever more costly means for as long as it may be null."""
    space = decomposition.space
    if strategy.shift:  # Cholesky needed it, so the matrix is singular or within rounding of it.
        if found := _search(decomposition, factors, matrix):
            return found
        is_firm = lowest_mode(space, factors, matrix).energy > tuning.FIRM_ENERGY
        return None if is_firm else IllConditioned()
    may_be_singular, factors.condition = factors.screen(matrix.fields)
    if not may_be_singular:
        return None
    lowest = lowest_mode(space, factors, matrix)
    if np.isnan(lowest.energy):
        raise BDDCError("The coarse solver failed. Check the pc_bddc_coarse_ options.")
    factors.condition = max(factors.condition, 1 / max(abs(lowest.energy), tuning.NULL_ENERGY))
    if strategy.is_single and lowest.may_be_hidden_by_single:
        return SingleInDoubt("single precision may hide a null vector")
    if lowest.energy > tuning.NULL_ENERGY:
        return None
    found = _search(decomposition, factors, matrix)
    return found or (NegativeEnergy() if lowest.energy <= -tuning.NULL_ENERGY else None)


def _search(
    decomposition: Decomposition, factors: Factors, matrix: FixedMatrix
) -> NullVectors | IllConditioned | None:
    """Look for null vectors: with equilibrated elements if Cholesky takes those, else as is."""
    space, is_semidefinite = decomposition.space, not matrix.fields.signs
    sizes, is_free = matrix.fields.magnitudes, matrix.system.is_free[: space.owned]
    original = Eigenproblem(matrix.multiply, factors.inverse(), sizes, is_free, is_semidefinite)
    if not matrix.system.classification.is_definite:
        return find_null_vectors(space, original)
    return find_null_vectors(space, original, _equilibrated(decomposition, factors, matrix))


def _equilibrated(
    decomposition: Decomposition, factors: Factors, matrix: FixedMatrix
) -> Eigenproblem | None:
    """Factor the equilibrated elements beside the matrix, unless Cholesky cannot take them."""
    space, team = decomposition.space, replace(decomposition.team, is_shown=False)
    settings = replace(
        decomposition.settings,
        adaptive_threshold=tuning.EQUILIBRATED_THRESHOLD,
        adaptive_nmax=2**31,
    )
    equilibrated = EquilibratedMatrix(space, matrix)
    if isinstance(factors, MultilevelFactors):
        topology = factors.finest
    else:
        topology = decomposition.finest(matrix.system.is_free, matrix.fields.groups)

    def attempt(strategy: Strategy) -> Hierarchy | Diagnosis | None:
        if strategy.matrix_type is not MatrixType.DEFINITE:
            return None
        choices = Choices(strategy, settings, space.dimension, space.comm.size)
        corners = choices.corners(1)
        finest = topology.again(np.empty(0, int) if corners is None else corners, False, team)
        hierarchy = Hierarchy(finest, decomposition.agglomeration, settings, team, FactorFormat())
        everything = Refactorisation.of_all(finest.interface)
        supply = functools.partial(equilibrated.stiffness, strategy.shift)
        return hierarchy.set_up(supply, everything, choices) or hierarchy

    if (hierarchy := retry(attempt, Strategy(shift=tuning.EQUILIBRATED_SHIFT))) is None:
        return None

    def inverse(r: Floats, _: bool) -> Floats:
        hierarchy.apply(r, u := np.zeros(len(r)), SolveMode())
        return u

    is_free = matrix.system.is_free[: space.owned]
    return Eigenproblem(equilibrated.multiply, inverse, equilibrated.magnitudes, is_free, True)
