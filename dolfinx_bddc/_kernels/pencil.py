"""The scaling of a glob, and the two matrices of its eigenproblem M v = λ P v.

`v` lists the jumps from the first sharer's values to each other sharer's. For two sharers these
are the paper's eigenvalues, on the edge's unknowns alone. `records` has a row for each side.
"""

from .._arrays import Floats
from .dense import (
    add,
    add_to_diagonal,
    clear,
    eliminate,
    multiply_add,
    solve,
    solve_transposed,
    unpack,
)
from .energies import clamped_energy, free_energy
from .jit import routine
from .simd import Pointer
from .views import at, block, take


@routine
def scale(
    records: Floats, is_deluxe: bool, energies: Floats, weights: Floats, free: Pointer
) -> None:
    """Set `energies` to each side's S and `weights` to the D of all but the first, side by side."""
    sharers, n = len(records), len(weights)
    total, free = take(free, n, n)
    clear(total)
    clear(weights)
    for i in range(sharers):
        unpack(clamped_energy(at(records, i, 0), n), block(energies, 0, i * n, n, n))
        add(total, 1.0, block(energies, 0, i * n, n, n))
    if is_deluxe and eliminate(total, n):
        add(weights, 1.0, block(energies, 0, n, n, (sharers - 1) * n))
        solve_transposed(total, weights)
        solve(total, weights)
        return
    for j in range(n):
        diagonal = 0.0
        for i in range(sharers):
            diagonal += records[i, j]
        for i in range(1, sharers):
            weights[j, (i - 1) * n + j] = records[i, j] / diagonal


@routine
def correction_energy(energies: Floats, weights: Floats, m: Floats, free: Pointer) -> None:
    """M: the energy of what averaging changes on each side."""
    n, size = len(weights), len(m)
    change, free = take(free, n, size)
    force, free = take(free, n, size)
    clear(m)
    for i in range(size // n + 1):
        clear(change)
        clear(force)
        add(change, 1.0, weights)
        if i > 0:
            add_to_diagonal(block(change, 0, (i - 1) * n, n, n), -1.0)
        multiply_add(force, 1.0, block(energies, 0, i * n, n, n), change, False)
        multiply_add(m, 1.0, change.T, force, True)


@routine
def jump_energy(records: Floats, anchored: int, p: Floats, free: Pointer) -> None:
    """P: the least energy of functions that have these jumps and agree at the anchors."""
    sharers = len(records)
    n = len(p) // (sharers - 1)
    total, free = take(free, anchored, anchored)
    single, free = take(free, anchored, anchored)
    y, free = take(free, anchored, sharers * n)
    clear(total)
    clear(y)
    for i in range(sharers):
        unpack(free_energy(at(records, i, 0), n), single)
        add(total, 1.0, single)
        add(block(y, 0, i * n, anchored, n), 1.0, block(single, 0, 0, anchored, n))
    eliminate(total, anchored)
    solve_transposed(total, y)
    # Block (j, k) is -Tⱼ (ΣT)⁻¹ Tₖ. A diagonal block comes from its row adding up to zero, which
    # avoids subtracting a stiff side's energy from itself.
    clear(p)
    for j in range(1, sharers):
        left, rest = block(y, 0, j * n, anchored, n).T, block(single, 0, 0, anchored, n)
        clear(rest)
        for k in range(sharers):
            if k != j:
                add(rest, 1.0, block(y, 0, k * n, anchored, n))
                if k > 0:
                    target = block(p, (j - 1) * n, (k - 1) * n, n, n)
                    multiply_add(target, -1.0, left, block(y, 0, k * n, anchored, n), False)
        multiply_add(block(p, (j - 1) * n, (j - 1) * n, n, n), 1.0, left, rest, False)
