"""The scaling weights of a glob, and the two matrices of its eigenproblem M v = λ P v.

The glob G has n unknowns and k neighbours. Neighbour i has values w_i on G, and v lists the k − 1
jumps w_i − w_0, so M and P have order (k − 1) n. From `energies.py` come S_i, the block on G of the
neighbour's Schur complement, and T_i, its Schur complement onto G and G's primal vertices. With D_i
the weights:

    vᵀ M v = Σ ‖w_i − Σ_j D_j w_j‖²_{S_i}    the energy of what averaging changes
    vᵀ P v = min Σ ‖w_i‖²_{T_i}              the least energy that these jumps allow

The minimum is over all w that have the jumps v and agree at the primal vertices.

For two neighbours, this problem has the nonzero eigenvalues of the local eigenproblem of Sousedík
and Mandel, Section 3, but lives on the glob alone instead of on both subdomains' interfaces.
"""

from typing import NamedTuple

from .._core.arrays import Floats
from .._jit.compiler import routine
from .._jit.pointers import Pointer
from .._jit.views import at, block, take
from .._linalg.dense import (
    add,
    add_to_diagonal,
    assign,
    clear,
    eliminate,
    multiply,
    multiply_add,
    solve,
    solve_transposed,
)
from .._linalg.symmetric import accumulate, expand, upper
from .energies import Records, record_of


class Glob(NamedTuple):
    """A glob's number on this rank, its number of unknowns n, and its number of neighbours k."""

    number: int
    size: int
    neighbours: int


@routine
def _cholesky_of_sum(
    records: Records, glob: Glob, is_condensed: bool, u: Floats, y: Floats, spare: Pointer
) -> bool:
    """Find the Cholesky factor of the sum, UᵀU = Σ X_i, and Y_i = U⁻ᵀ X_i[:, G] for each neighbour.

    X_i is T_i if `is_condensed`, and otherwise S_i. `u` is square, of the order of X_i, and `y`
    receives [Y_0 … Y_{k−1}], with k n columns. Return whether the sum is positive definite.
    """
    single, n = take(spare, len(u), len(u))[0], glob.size
    clear(u)
    for i in range(glob.neighbours):
        record = record_of(records, glob.number, n, i)
        expand(record.condensed if is_condensed else record.schur_block, single)
        accumulate(len(u), upper(single), upper(u))
        assign(block(single, 0, 0, len(u), n), block(y, 0, i * n, len(u), n))
    is_definite = eliminate(u, len(u))
    solve_transposed(u, y)
    return is_definite


@routine
def _parallel_sum(y: Floats, n: int, result: Floats, spare: Pointer) -> None:
    """Form the parallel sum of the X_i, as a matrix in the jumps, from `_cholesky_of_sum`'s `y`.

    Its quadratic form is min Σ ‖w_i‖²_{X_i}, over a function that is added to all the w_i alike.
    For neighbours j and k from 1 on, the blocks of order n are

        R_jk = −Y_jᵀ Y_k,        R_jj = Y_jᵀ Σ_{k≠j} Y_k,    where this sum includes k = 0.

    With two neighbours that is X_1 (X_0 + X_1)⁻¹ X_0 on the glob. R_jj equals X_j − Y_jᵀ Y_j, but
    is found from its block row adding up to zero, since that difference cancels for a stiff side.
    """
    neighbours, others = y.shape[1] // n, take(spare, len(y), n)[0]
    clear(result)
    for j in range(1, neighbours):
        own = block(y, 0, j * n, len(y), n).T
        assign(block(y, 0, 0, len(y), n), others)
        for k in range(1, neighbours):
            if k != j:
                add(others, 1.0, block(y, 0, k * n, len(y), n))
                multiply_add(
                    block(result, (j - 1) * n, (k - 1) * n, n, n),
                    -1.0,
                    own,
                    block(y, 0, k * n, len(y), n),
                    False,
                )
        multiply_add(block(result, (j - 1) * n, (j - 1) * n, n, n), 1.0, own, others, False)


@routine
def deluxe_scaling(
    records: Records, glob: Glob, weights: Floats, m: Floats, spare: Pointer
) -> bool:
    """Form the deluxe weights D_i = (Σ S_j)⁻¹ S_i, and the matrix M that goes with them.

    `weights`, of shape (n, (k − 1) n), receives [D_1 … D_{k−1}]. The deluxe average is the common
    value that changes the w_i by the least energy, so M is the parallel sum of the S_i, as P is of
    the T_i. Return whether Σ S_j is positive definite. If it is not, neither result is written.
    """
    n = glob.size
    u, spare = take(spare, n, n)
    y, spare = take(spare, n, glob.neighbours * n)
    if not _cholesky_of_sum(records, glob, False, u, y, spare):
        return False
    assign(block(y, 0, n, n, len(m)), weights)
    solve(u, weights)
    _parallel_sum(y, n, m, spare)
    return True


@routine
def stiffness_scaling(
    records: Records, glob: Glob, weights: Floats, m: Floats, spare: Pointer
) -> None:
    """Form the stiffness weights D_i = diag(A_i) / Σ diag(A_j), and the upper triangle of M.

    A_i is neighbour i's matrix. `weights`, of shape (n, (k − 1) n), receives [D_1 … D_{k−1}].
    """
    n = glob.size
    energy, spare = take(spare, n, n)
    change, spare = take(spare, n, len(m))
    force, spare = take(spare, n, len(m))
    clear(weights)
    for k in range(n):
        total = 0.0
        for i in range(glob.neighbours):
            total += record_of(records, glob.number, n, i).diagonal[k]
        for i in range(1, glob.neighbours):
            at(weights, k, (i - 1) * n)[k] = (
                record_of(records, glob.number, n, i).diagonal[k] / total
            )
    # M = Σ K_iᵀ S_i K_i, where K_i v = Σ_j D_j w_j − w_i is what averaging changes on side i.
    clear(m)
    for i in range(glob.neighbours):
        assign(weights, change)
        if i > 0:
            add_to_diagonal(block(change, 0, (i - 1) * n, n, n), -1.0)
        expand(record_of(records, glob.number, n, i).schur_block, energy)
        multiply(force, energy, change)
        multiply_add(m, 1.0, change.T, force, True)


@routine
def jump_energy(records: Records, glob: Glob, p: Floats, spare: Pointer) -> None:
    """Form P, whose quadratic form is the least energy of any extension with given jumps.

    P is the parallel sum of the T_i. It is the denominator of the Rayleigh quotient in Sousedík and
    Mandel, Section 3, minimised over all functions with the same jumps on the glob.
    """
    closure_size = records.closure_sizes[glob.number]
    u, spare = take(spare, closure_size, closure_size)
    y, spare = take(spare, closure_size, glob.neighbours * glob.size)
    _cholesky_of_sum(records, glob, True, u, y, spare)
    _parallel_sum(y, glob.size, p, spare)
