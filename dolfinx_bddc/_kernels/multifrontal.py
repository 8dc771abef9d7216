"""The numerical half of eliminating the interiors, and solves with the result."""

from typing import NamedTuple

import numpy as np

from .._arrays import Floats, Indices, Ints
from .dense import clear_upper, eliminate, pack
from .fronts import ElementDofs, Fronts, list_unknowns
from .jit import inline, kernel, routine
from .simd import Pointer, after
from .vectors import backward, forward, packed_row
from .views import at, block, prefetch, take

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
    spring_dofs: Ints = np.empty(0, np.int64)
    springs: Floats = np.empty(0)
    """Additions to the diagonal. The ranks' values add up."""
    rows: Csr = NO_ROWS
    """The assembled matrix, if there is one. It then supplies all entries between interior dofs,
    and an element that does not touch the interface needs no matrix."""

    def with_springs(self, dofs: Ints, springs: Floats) -> "Stiffness":
        return self._replace(
            spring_dofs=np.append(self.spring_dofs, dofs), springs=np.append(self.springs, springs)
        )


class Factors(NamedTuple):
    """What eliminating the interiors leaves."""

    interior: Floats
    """The Cholesky factor of the interior block."""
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


@routine
def _add_element(
    a: Floats, packed: Pointer, unknowns: Indices, position: Indices, least: int
) -> None:
    """Add the entries of an element that have an unknown from `least` up, and none clamped."""
    size, unknown, place = len(unknowns), at(unknowns, 0), at(position, 0)
    for i in range(size):
        row = after(packed, packed_row(size, i) - i)
        for j in range(i, size):
            low, high = min(unknown[i], unknown[j]), max(unknown[i], unknown[j])
            if low >= 0 and high >= least:
                at(a, place[low], place[high])[0] += row[j]


@routine
def _add_rows(
    a: Floats,
    fronts: Fronts,
    front: int,
    rows: Csr,
    numbering: Indices,
    dof_of: Indices,
    position: Indices,
) -> bool:
    """Add the assembled rows of a front's pivots. Return whether all their entries have a place."""
    first, stop, interior_size = fronts.pivots[front], fronts.pivots[front + 1], fronts.pivots[-1]
    offsets, columns, values = at(rows.offsets, 0), at(rows.columns, 0), at(rows.values, 0)
    number, place, dof, fits = at(numbering, 0), at(position, 0), at(dof_of, 0), True
    for pivot in range(first, stop):
        # The order of elimination jumps about the matrix, so each row is asked for in advance.
        prefetch(at(rows.offsets, dof[min(pivot + 48, interior_size - 1)]))
        soon = dof[min(pivot + 16, interior_size - 1)]
        for k in range(offsets[soon], offsets[soon + 1] + 7, 8):
            prefetch(after(values, k)), prefetch(at(rows.columns, k))
        row = at(a, pivot - first, 0)
        for k in range(offsets[dof[pivot]], offsets[dof[pivot] + 1]):
            other = number[columns[k]]
            if pivot <= other < interior_size:
                row[max(place[other], 0)] += values[k]
                fits &= (place[other] >= 0) | (values[k] == 0)
    return fits


@kernel
def eliminate_interiors(
    fronts: Fronts,
    dofs: ElementDofs,
    dof_of: Indices,
    stiffness: Stiffness,
    springs: tuple[Ints, Floats],
    factors: Factors,
    work: Floats,
    position: Indices,
    unknowns: Indices,
    diagonal: Floats,
) -> tuple[int, float]:
    """Fill `factors`, and return an outcome and the smallest pivot.

    `springs` lists the unknowns that have one, ascending, and their values.
    `position` holds -1 for each unknown, and `diagonal` 0 for each on the interface.
    """
    tree, interior_size, has_rows = fronts.tree, fronts.pivots[-1], len(stiffness.rows.offsets) > 0
    spring, schur_end, diagonals_end, reciprocal = 0, 0, 0, 0.0
    for front in range(len(tree.start)):
        a, first = take(*_place(fronts, front, work))[0], fronts.pivots[front]
        pivots, place = fronts.pivots[front + 1] - first, at(position, 0)
        width, border = len(a) - pivots, at(fronts.borders.entries, fronts.borders.offsets[front])
        for i in range(len(a)):
            place[first + i if i < pivots else border[i - pivots]] = i

        if tree.is_leaf[front]:
            clear_upper(a)
            for element in tree.order[tree.start[front] : tree.stop[front]]:
                if stiffness.offsets[element] < stiffness.offsets[element + 1]:
                    own = unknowns[: list_unknowns(dofs, element, unknowns)]
                    packed = at(stiffness.matrices, stiffness.offsets[element])
                    _add_element(a, packed, own, position, interior_size * has_rows)
                    for i, unknown in enumerate(own):
                        if unknown >= interior_size:
                            diagonal[unknown - interior_size] += packed[packed_row(len(own), i)]
        if has_rows and not _add_rows(
            a, fronts, front, stiffness.rows, dofs.numbering, dof_of, position
        ):
            return FOREIGN_ENTRY, 0.0
        while spring < len(springs[0]) and springs[0][spring] < first + pivots:
            i = springs[0][spring] - first
            at(a, i, i)[0] += springs[1][spring]
            spring += 1
        for i in range(width):
            place[border[i]] = -1

        if not eliminate(a, pivots):
            return NOT_DEFINITE, 0.0
        for i in range(pivots):
            reciprocal = max(reciprocal, at(a, i, i)[0])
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
                factors.diagonals[diagonals_end + i] = diagonal[border[i] - interior_size]
                diagonal[border[i] - interior_size] = 0.0
            schur_end, diagonals_end = schur_end + packed_row(width, width), diagonals_end + width
    return DONE, 1 / reciprocal**2


@kernel
def solve_interiors(fronts: Fronts, factor: Floats, x: Floats, work: Floats) -> None:
    """Solve with the interior block, in place. Each factor is read back while it is cached."""
    begin, values, local = 0, at(x, 0), at(work, 0)
    for root in range(len(fronts.inner)):
        if fronts.tree.parent[root] >= 0:
            continue
        count = root + 1 - begin
        for turn in range(2 * count):
            front = begin + min(turn, 2 * count - 1 - turn)
            first, inner = fronts.pivots[front], fronts.inner[front]
            pivots, rows = (
                fronts.pivots[front + 1] - first,
                at(factor, fronts.factor_offsets[front]),
            )
            border, rest = (
                at(fronts.borders.entries, fronts.borders.offsets[front]),
                after(local, pivots),
            )
            prefetch(at(fronts.borders.entries, fronts.borders.offsets[front] + 512))
            for i in range(pivots):
                local[i] = values[first + i]
            for i in range(inner):
                rest[i] = values[border[i]]
            if turn < count:
                forward(rows, pivots, pivots + inner, local)
                for i in range(inner):
                    values[border[i]] = rest[i]
            else:
                backward(rows, pivots, pivots + inner, local)
            for i in range(pivots):
                values[first + i] = local[i]
        begin = root + 1


@kernel
def subtract_coupling(
    dofs: ElementDofs,
    elements: Indices,
    offsets: Ints,
    matrices: Floats,
    source: tuple[int, int],
    x: Floats,
    unknowns: Indices,
    work: Floats,
) -> None:
    """Subtract from the rest of `x` the product of some elements with its range `source`."""
    unknown, listed = at(unknowns, 0), at(unknowns, len(unknowns) // 2)
    values, local = at(x, 0), at(work, 0)
    for k, element in enumerate(elements):
        soon = elements[min(k + 8, len(elements) - 1)]
        prefetch(at(dofs.nodes.entries, dofs.nodes.offsets[soon]))
        for j in range(offsets[soon], min(offsets[soon + 1], offsets[soon] + 128), 8):
            prefetch(at(matrices, j))
        size = list_unknowns(dofs, element, unknowns)
        packed, sources = at(matrices, offsets[element]), 0
        for i in range(size):
            listed[sources] = i
            sources += source[0] <= unknown[i] < source[1]
        for j in range(sources):
            local[j] = values[unknown[listed[j]]]
        for i in range(size):
            if unknown[i] >= 0 and not source[0] <= unknown[i] < source[1]:
                product = 0.0
                for j in range(sources):
                    low, high = min(i, listed[j]), max(i, listed[j])
                    product += packed[packed_row(size, low) + high - low] * local[j]
                values[unknown[i]] -= product
