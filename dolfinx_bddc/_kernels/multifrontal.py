"""The numerical half of eliminating the interiors, and solves with the result."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Ints
from .dense import clear_upper, eliminate, pack
from .fronts import ElementDofs, Fronts, list_unknowns
from .jit import inline, kernel, routine
from .simd import Pointer, after, at, block, take
from .vectors import backward, copy, forward, packed_row

DONE, NOT_DEFINITE, FOREIGN_ENTRY = range(3)


class Csr(NamedTuple):
    """A sparse matrix by rows."""

    offsets: np.ndarray
    columns: np.ndarray
    values: Floats


NO_ROWS = Csr(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


class Stiffness(NamedTuple):
    """The values of a level's operator."""

    offsets: Ints
    matrices: Floats
    """The packed matrix of each element."""
    springs: Floats
    """An addition to the diagonal, for each dof. The ranks' values add up."""
    rows: Csr = NO_ROWS
    """The assembled matrix, if there is one. It then supplies all entries between interior dofs,
    and an element that does not touch the interface needs no matrix."""


class Factors(NamedTuple):
    """What eliminating the interiors leaves."""

    interior: Floats
    """The Cholesky factor of the interior block."""
    coupling_rows: Indices
    coupling_columns: Indices
    coupling_values: Floats
    """The block of interior rows and interface columns, as unassembled triplets."""
    schur: Floats
    """The packed Schur complement of each subdomain."""
    diagonals: Floats
    """The diagonal of each subdomain's matrix on its interface."""


@inline
def _place(fronts: Fronts, front: int, work: Floats) -> tuple[Pointer, int, int]:
    """The address and shape of a front's matrix."""
    size = fronts.pivots[front + 1] - fronts.pivots[front]
    size += fronts.borders.offsets[front + 1] - fronts.borders.offsets[front]
    return at(work, fronts.work_offsets[front]), size, size


@routine
def _add_to_parent(fronts: Fronts, front: int, update: Floats, a: Floats, places: Indices) -> None:
    """Add the Schur complement of a front to the matrix of its parent."""
    parent, size, place = fronts.tree.parent[front], len(update), at(places, 0)
    border = at(fronts.borders.entries, fronts.borders.offsets[front])
    parent_border = at(fronts.borders.entries, fronts.borders.offsets[parent])
    first, stop, k = fronts.pivots[parent], fronts.pivots[parent + 1], 0
    for i in range(size):
        while border[i] >= stop and parent_border[k] != border[i]:
            k += 1
        place[i] = min(border[i], stop) - first + k
    for i in range(size):
        source, target = at(update, i, 0), at(a, place[i], 0)
        for j in range(i, size):
            target[place[j]] += source[j]


@kernel
def eliminate_interiors(
    fronts: Fronts,
    dofs: ElementDofs,
    dof_of: Indices,
    stiffness: Stiffness,
    factors: Factors,
    work: Floats,
    position: Indices,
    unknowns: Indices,
    diagonal: Floats,
) -> int:
    """Fill `factors`, and return an outcome. `position` and `diagonal` start as zeros."""
    tree, rows, interior_size = fronts.tree, stiffness.rows, fronts.pivots[-1]
    couplings = schur_end = diagonals_end = 0
    for front in range(len(tree.start)):
        a = take(*_place(fronts, front, work))[0]
        first, stop = fronts.pivots[front], fronts.pivots[front + 1]
        pivots, width = stop - first, len(a) - (stop - first)
        border = at(fronts.borders.entries, fronts.borders.offsets[front])
        for i in range(pivots):
            position[first + i] = i
        for i in range(width):
            position[border[i]] = pivots + i

        if tree.is_leaf[front]:
            clear_upper(a)
        for place in range(tree.start[front], tree.stop[front] if tree.is_leaf[front] else 0):
            element = tree.order[place]
            if stiffness.offsets[element] == stiffness.offsets[element + 1]:
                continue
            size, unknown = list_unknowns(dofs, element, unknowns), at(unknowns, 0)
            for i in range(size):
                row = at(stiffness.matrices, stiffness.offsets[element] + packed_row(size, i) - i)
                if unknown[i] >= interior_size:
                    diagonal[unknown[i]] += row[i]
                for j in range(i, size):
                    low, high = min(unknown[i], unknown[j]), max(unknown[i], unknown[j])
                    if low < 0 or (high < interior_size and len(rows.offsets)):
                        continue
                    at(a, at(position, low)[0], at(position, high)[0])[0] += row[j]
                    if low < interior_size <= high:
                        at(factors.coupling_rows, couplings)[0] = low
                        at(factors.coupling_columns, couplings)[0] = high
                        at(factors.coupling_values, couplings)[0] = row[j]
                        couplings += 1

        for i in range(pivots):
            dof, row = dof_of[first + i], at(a, i, 0)
            row[i] += stiffness.springs[dof]
            if len(rows.offsets) == 0:
                continue
            for k in range(rows.offsets[dof], rows.offsets[dof + 1]):
                other, value = at(dofs.numbering, at(rows.columns, k)[0])[0], at(rows.values, k)[0]
                if first + i <= other < interior_size:
                    j = at(position, other)[0]
                    if other < stop or (pivots <= j < len(a) and border[j - pivots] == other):
                        row[j] += value
                    elif value != 0:
                        return FOREIGN_ENTRY

        if not eliminate(a, pivots):
            return NOT_DEFINITE
        factor = at(factors.interior, fronts.factor_offsets[front])
        pack(block(a, 0, 0, pivots, pivots + fronts.inner[front]), factor)

        update, parent = block(a, pivots, pivots, width, width), tree.parent[front]
        if parent >= 0:
            above = take(*_place(fronts, parent, work))[0]
            if parent > front + 1:
                clear_upper(above)
            _add_to_parent(fronts, front, update, above, unknowns)
        else:
            pack(update, at(factors.schur, schur_end))
            for i in range(width):
                factors.diagonals[diagonals_end + i], diagonal[border[i]] = diagonal[border[i]], 0
            schur_end, diagonals_end = schur_end + packed_row(width, width), diagonals_end + width
    return DONE


@kernel
def solve_interiors(fronts: Fronts, factor: Floats, x: Floats, work: Floats) -> None:
    """Solve with the interior block, in place. Each subdomain's factor is read back while cached."""
    begin, values, local = 0, at(x, 0), at(work, 0)
    for root in range(len(fronts.inner)):
        if fronts.tree.parent[root] >= 0:
            continue
        count = root + 1 - begin
        for turn in range(2 * count):
            front = begin + min(turn, 2 * count - 1 - turn)
            first, inner = fronts.pivots[front], fronts.inner[front]
            pivots, rows = fronts.pivots[front + 1] - first, at(factor, fronts.factor_offsets[front])
            border, rest = at(fronts.borders.entries, fronts.borders.offsets[front]), after(local, pivots)
            copy(pivots, after(values, first), local)
            for i in range(inner):
                rest[i] = values[border[i]]
            if turn < count:
                forward(rows, pivots, pivots + inner, local)
                for i in range(inner):
                    values[border[i]] = rest[i]
            else:
                backward(rows, pivots, pivots + inner, local)
            copy(pivots, local, after(values, first))
        begin = root + 1


@kernel
def subtract_product(rows: Indices, columns: Indices, values: Floats, x: Floats, y: Floats) -> None:
    """`y -= A x` for a matrix of triplets."""
    for k in range(len(values)):
        at(y, rows[k])[0] -= values[k] * at(x, columns[k])[0]
