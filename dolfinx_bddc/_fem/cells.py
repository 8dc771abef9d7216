"""The matrices of single cells, and their products with a vector."""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.arrays import Floats, Indices, Ints, offsets_of, triangle
from .._core.matrices import ElementMatrices
from .._core.memory import claimed_zeros, zeros
from .._core.ranks import collectively
from .._core.threads import Threads
from .._jit.compiler import inline, kernel
from .._jit.foreign import tabulate_tensor
from .._jit.pointers import Pointer, after, prefetch
from .._jit.views import at, workspace
from .._linalg.vectors import clear_padded, copy, dot
from .space import Space
from .versions import cell_points

KEPT, CHECKED = 1, 2
"""Marks on a node. The entries between kept nodes are stored, and checked rows are multiplied."""


class Integral(NamedTuple):
    address: int
    """Its UFCx kernel, or 0 if the coefficients are the matrices themselves."""
    entities: Indices
    """Rows that start with a cell, and end with the cell's own number for a facet."""
    permutations: np.ndarray
    coefficients: Floats
    """One row for each entity."""
    constants: Floats
    window: tuple[int, int, int, int]
    """The first row and column of its part of a cell's matrix, and how many it has of each."""
    factor: float


class Selection(NamedTuple):
    """The cells that have a checked node, but for those that multi-point constraints tie."""

    marks: np.ndarray
    cells: Ints
    counts: Indices
    """The kept and the checked nodes of each."""
    place_of: Indices
    """Of each local cell among them, or -1."""

    @classmethod
    def of(cls, space: Space, marks: np.ndarray, cells: Ints, counts: Indices) -> "Selection":
        ghosts = space.mesh.topology.index_map(space.dimension).num_ghosts
        place_of = np.full(space.cell_count + ghosts, -1, np.int32)
        place_of[cells] = np.arange(len(cells))
        return cls(marks, cells, counts, place_of)


class Evaluation(NamedTuple):
    """Of the form without its Dirichlet conditions."""

    matrices: tuple[ElementMatrices, ...]
    """Between the dofs of kept nodes, one after the other, in up to two halves."""
    product: Floats
    """A local vector, as is the diagonal. Only checked rows have them."""
    diagonal: Floats


def select(space: Space, marks: np.ndarray, order: Indices | None = None) -> Selection:
    """`order` has a key for each cell, by which they are sorted."""
    cells, counts = np.empty(space.cell_count, int), np.empty((space.cell_count, 2), np.int32)
    cells = cells[: _select(space.cell_nodes, marks, cells, counts)]
    places = np.arange(len(cells)) if order is None else np.argsort(order[cells], kind="stable")
    if space.ties:
        places = places[~np.isin(cells[places], space.ties.cells)]
    return Selection.of(space, marks, cells[places], counts.take(places, axis=0))


def select_all(space: Space, mark: int, cells: Ints | None = None) -> Selection:
    """With one mark on every node. Cells that are listed may be tied."""
    marks = np.full(space.size // space.block_size, mark, np.uint8)
    if cells is None:
        return select(space, marks)
    counts = space.cell_nodes.shape[1] * np.array([mark & KEPT, mark >= CHECKED], np.int32)
    return Selection.of(space, marks, cells, np.tile(counts, (len(cells), 1)))


class _Task(NamedTuple):
    points: Floats
    cell_points: Indices
    cell_nodes: Indices
    block_size: int
    marks: np.ndarray
    x: Floats
    scale: Floats
    place_of: Indices
    """Of each cell in the selection."""
    starts: Ints
    """Where each selected cell's entries lie, and where its rows' products and diagonals do."""
    entries: Floats
    mirrored: Floats
    """Those of the transposes, if they are wanted."""
    sums: Floats


def evaluate(
    space: Space,
    integrals: Iterable[Integral],
    selection: Selection,
    x: Floats,
    scale: Floats,
    halves: int,
    threads: Threads,
) -> Evaluation:
    """`x` is a local vector. So is `scale`, by which rows and columns are multiplied, or empty."""
    corners, size = cell_points(space.mesh.geometry), space.cell_size
    kept, checked = space.block_size * selection.counts.T.astype(int)
    starts = np.column_stack([offsets_of(triangle(kept)), offsets_of(2 * checked)])
    room = 2 * (size**2 + 8) + 3 * corners.shape[1]
    scratch = threads.scratch(lambda: (workspace(room + 2 * size), np.empty(2 * size, int)))
    with collectively(space.comm):
        (entries, sums), place_of = starts[-1], selection.place_of
        results = [
            claimed_zeros(count, threads) for count in (entries, entries * (halves == 2), sums)
        ]
        task = _Task(
            *(space.mesh.geometry.x, corners, space.cell_nodes, space.block_size),
            *(selection.marks, x, scale, place_of, starts, *results),
        )
        for integral in integrals:
            listed = np.flatnonzero(place_of.take(integral.entities[:, 0]) >= 0)
            is_each_once = (np.diff(integral.entities[listed, 0]) > 0).all()
            work = len(listed) * size**2 * is_each_once
            threads.map(functools.partial(_add_part, integral, task), listed, work, scratch)
        totals = claimed_zeros(2 * space.size, threads) if entries else zeros(2 * space.size)
        product, diagonal = totals.reshape(2, -1)
        _add_up(task, selection.cells, product, diagonal)
        by_cell = np.full(space.cell_count * (halves > 0), -1)
        if halves:
            by_cell[selection.cells] = starts[:-1, 0]
    matrices = tuple(ElementMatrices(by_cell, values) for values in results[:halves])
    return Evaluation(matrices, product, diagonal)


def _add_part(integral: Integral, task: _Task, listed: Ints, scratch: tuple) -> None:
    _add(integral, task, listed, *scratch)


@kernel
def _select(cell_nodes: Indices, marks: np.ndarray, cells: Ints, counts: Indices) -> int:
    found = 0
    for cell in range(len(cell_nodes)):
        kept, checked, nodes = 0, 0, at(cell_nodes, cell, 0)
        for i in range(cell_nodes.shape[1]):
            mark = at(marks, nodes[i])[0]
            kept, checked = kept + (mark & KEPT), checked + (mark >= CHECKED)
        cells[found], counts[found, 0], counts[found, 1] = cell, kept, checked
        found += checked > 0
    return found


@inline
def _tabulate(integral: Integral, k: int, task: _Task, a: Pointer, coordinates: Pointer) -> None:
    """The matrix of an entity."""
    entity, entries = at(integral.entities, k, 0), integral.window[2] * integral.window[3]
    if integral.address == 0:
        copy(entries, at(integral.coefficients, k, 0), a)
        return
    for i in range(task.cell_points.shape[1]):
        point = at(task.points, at(task.cell_points, entity[0], i)[0], 0)
        for axis in range(3):
            coordinates[3 * i + axis] = point[axis]
    clear_padded(entries, a)
    tabulate_tensor(
        integral.address,
        a,
        at(integral.coefficients, k, 0),
        at(integral.constants, 0),
        coordinates,
        after(entity, integral.entities.shape[1] - 1),
        at(integral.permutations, k),
    )


@inline
def _add_upper(
    a: Pointer, down: int, across: int, kept: Pointer, count: int, packed: Pointer
) -> None:
    for i in range(count):
        for j in range(i, count):
            packed[j - i] += a[kept[i] * down + kept[j] * across]
        packed = after(packed, count - i)


@kernel
def _add(integral: Integral, task: _Task, listed: Ints, work: Floats, integers: Ints) -> None:
    size = task.block_size * task.cell_nodes.shape[1]
    (top, left, rows, columns), a = integral.window, at(work, 0)
    part = a if rows == columns == size else at(work, size * size + 8)
    coordinates = at(work, 2 * (size * size + 8))
    x = after(coordinates, 3 * task.cell_points.shape[1])
    scale, kept, checked = after(x, size), at(integers, 0), at(integers, size)
    for turn, k in enumerate(listed):
        soon = integral.entities[listed[min(turn + 3, len(listed) - 1)], 0]
        for i in range(task.cell_points.shape[1]):
            prefetch(at(task.points, at(task.cell_points, soon, i)[0], 0))
        cell = integral.entities[k, 0]
        starts = at(task.starts, task.place_of[cell], 0)
        entries, sums = at(task.entries, starts[0]), at(task.sums, starts[1])
        prefetch(entries)
        prefetch(sums)
        i = kept_count = checked_count = 0
        for node in task.cell_nodes[cell]:
            for dof in range(node * task.block_size, (node + 1) * task.block_size):
                x[i], scale[i] = at(task.x, dof)[0], task.scale[dof] if len(task.scale) else 1.0
                kept[kept_count] = checked[checked_count] = i
                kept_count += at(task.marks, node)[0] & KEPT
                checked_count, i = checked_count + (at(task.marks, node)[0] >= CHECKED), i + 1
        _tabulate(integral, k, task, part, coordinates)
        if rows * columns < size * size:
            clear_padded(size * size, a)
            for i in range(rows):
                copy(columns, after(part, i * columns), after(a, (top + i) * size + left))
        for i in range(size if len(task.scale) or integral.factor != 1 else 0):
            for j in range(size):
                a[i * size + j] *= integral.factor * scale[i] * scale[j]
        _add_upper(a, size, 1, kept, kept_count, entries)
        if len(task.mirrored):
            _add_upper(a, 1, size, kept, kept_count, at(task.mirrored, starts[0]))
        for i in range(checked_count):
            sums[2 * i] += dot(size, after(a, checked[i] * size), x)
            sums[2 * i + 1] += a[checked[i] * (size + 1)]


@kernel
def _add_up(task: _Task, cells: Ints, product: Floats, diagonal: Floats) -> None:
    sums = at(task.sums, 0)
    for turn, cell in enumerate(cells):
        prefetch(at(task.cell_nodes, cells[min(turn + 16, len(cells) - 1)], 0))
        for node in task.cell_nodes[cells[min(turn + 8, len(cells) - 1)]]:
            prefetch(at(product, node * task.block_size))
            prefetch(at(diagonal, node * task.block_size))
        for node in task.cell_nodes[cell]:
            first = node * task.block_size
            for dof in range(first, first + task.block_size * (task.marks[node] >= CHECKED)):
                product[dof] += sums[0]
                diagonal[dof] += sums[1]
                sums = after(sums, 2)
