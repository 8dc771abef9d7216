"""The weights of a glob, and the two matrices of its eigenproblem M v = λ P v.

Sides 0 to m − 1 have values w_i on the glob, and v lists the jumps w_i − w_0. With S_i and T_i the
clamped and the free energy, and D_i the weights:

    vᵀ M v = Σ ‖w_i − Σ_j D_j w_j‖²_{S_i}    the energy of what averaging changes
    vᵀ P v = min Σ ‖w_i‖²_{T_i}              over all w with these jumps that agree at the primal_vertices

For two neighbours these are the nonzero eigenvalues of the paper's Theorem 1, in a smaller space.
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
    number: int
    size: int
    neighbours: int


@routine
def _cholesky_of_sum(
    records: Records, glob: Glob, is_condensed: bool, u: Floats, y: Floats, spare: Pointer
) -> bool:
    """With X_i the sides' clamped or free energies: UᵀU = Σ X_i, and Y_i = U⁻ᵀ X_i on the glob."""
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
    """The matrix of min Σ ‖w_i‖²_{X_i} over a common offset. Its block (j, k) is −Y_jᵀ Y_k.

    A diagonal block comes from its row adding up to zero, which avoids subtracting a stiff side's
    energy from itself.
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
    """D_i = (Σ S_j)⁻¹ S_i, side by side from i = 1, and M. Return whether Σ S_j is definite.

    This average is the offset of least energy, so M is to the S_i what P is to the T_i.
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
    """D_i = diag(A_i) / Σ diag(A_j), side by side from i = 1, and M."""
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
    """P."""
    closure_size = records.closure_sizes[glob.number]
    u, spare = take(spare, closure_size, closure_size)
    y, spare = take(spare, closure_size, glob.neighbours * glob.size)
    _cholesky_of_sum(records, glob, True, u, y, spare)
    _parallel_sum(y, glob.size, p, spare)
