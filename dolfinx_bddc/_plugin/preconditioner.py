"""BDDC for one matrix and its form, redoing at each update only what has changed."""

from mpi4py import MPI

import sys
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .._arrays import Flags, Floats, Ints
from .._errors import BDDCError, BreakdownError
from .._fem import forms
from .._fem.owner import Source
from .._fem.space import Space
from .._kernels.jit import is_cache_empty
from .._kernels.multifrontal import Stiffness
from .._method import grouping
from .._method.hierarchy import Hierarchy
from .._method.level import Level
from .._method.partition import partition
from .._method.settings import Settings
from .._phases import Progress
from .._ranks import collectively, total
from . import motions
from .checks import Probe, not_definite_error
from .matrix import Matrix


class Preconditioner:
    """It works on owned arrays, and keeps no PETSc object of the user's.

    Attributes:
        is_exact: Whether the subdomains' matrices add up to the operator, to rounding.
    """

    hierarchy: Hierarchy
    is_exact: bool

    def __init__(self, space: Space, subdomains: object, settings: Settings) -> None:
        self.space, self.settings, self._comm = space, settings, space.comm
        self._phase = Progress(space.comm, settings.monitor).phase
        self._is_given = subdomains is not None
        self._grouping: grouping.Grouping | None = None
        if self._is_given:
            labels = grouping.checked_labels(space.comm, subdomains, space.cell_count)
            self._grouping = grouping.from_labels(labels)
        self._is_free: Flags | None = None
        self._fingerprint: object = None
        if space.comm.rank == 0 and is_cache_empty():
            print(
                "dolfinx_bddc: compiling its kernels, once. This takes up to a minute.",
                file=sys.stderr,
            )

    @property
    def finest(self) -> Level:
        return self.hierarchy.levels[0]

    def update(self, source: Source, operators: tuple[PETSc.Mat, PETSc.Mat]) -> None:
        with collectively(self._comm):
            if not operators[1].assembled:
                raise BDDCError("The matrix is not assembled. Call its `assemble()` first.")
            if operators[1].getLocalSize() != (self.space.owned,) * 2:
                raise BDDCError(
                    f"The matrix and the form differ: the matrix is {operators[1].getSize()}, and "
                    "is not laid out as the form's function space."
                )
        is_free, null = self.space.free_dofs(source.bcs), motions.NullSpace.attached_to(*operators)
        if self._anywhere(self._is_free is None or not np.array_equal(is_free, self._is_free)):
            self._is_free = self._fingerprint = None
            self._decompose(is_free)
            self._is_free = is_free
        with Matrix(operators[1]) as matrix:
            fingerprint = matrix.fingerprint(), hash(null.vectors.tobytes()), null[1:]
            if self._anywhere(fingerprint != self._fingerprint):
                self._fingerprint, self._null = None, null
                self._factor(source, matrix, is_free)
                self._fingerprint = fingerprint

    def apply(self, r: Floats) -> Floats:
        r = self._balanced(r)
        return self._balanced(self._solve(r))

    def condense(self, r: Floats) -> Floats:
        """The residual on the interface, after the interior correction."""
        return self.finest.interior_correction(self.space.padded(r))

    def extend(self, on_interface: Floats, r: Floats) -> Floats:
        """The solution for the load `r`, given its values on the interface."""
        return self._owned(self.finest.interiors.extend(on_interface, self.space.padded(r)), r)

    def _solve(self, r: Floats) -> Floats:
        return self._owned(self.finest.apply(self.space.padded(r)), r)

    def _owned(self, u: Floats, r: Floats) -> Floats:
        u[self._clamped] = r[self._clamped] / self._clamped_diagonal
        return u[: self.space.owned]

    def _balanced(self, vector: Floats) -> Floats:
        if not self._null.is_of_operator:
            return vector
        return vector - total(self._comm, self._null.vectors @ vector) @ self._null.vectors

    def _anywhere(self, condition: bool) -> bool:
        return self._comm.allreduce(condition, MPI.LOR)

    def _decompose(self, is_free: Flags) -> None:
        vars(self).pop("hierarchy", None)
        with self._phase("Partition", 1):
            elements = self.space.elements(is_free)
            if self._grouping is None:
                cells, dofs = total(self._comm, np.array([len(elements), self.space.owned]))
                size, facets = (
                    max(self.settings.subdomain_size * cells / dofs, 1),
                    self.space.facets(),
                )
                with collectively(self._comm):
                    graph = self.settings.partition_graph
                    parts = partition(elements.boxes, facets, elements.dimension, size, graph)
                self._grouping = grouping.from_partition(self._comm, parts)
        self.hierarchy = Hierarchy(elements, self._grouping, self._is_given, self.settings)
        self._clamped = np.flatnonzero(~is_free[: self.space.owned])

    def _factor(self, source: Source, matrix: Matrix, is_free: Flags) -> None:
        space = self.space
        self.hierarchy.release()
        with self._phase("Elements", 1):
            diagonal = matrix.diagonal()
            cells, edited, edits = self._interface_cells(
                source, Probe(space, matrix, diagonal), is_free
            )
            pinned = motions.pins(space, matrix, self._null, diagonal, self._clamped)
        self._clamped_diagonal = diagonal[self._clamped]
        springs = np.append(edited, pinned), np.append(edits, diagonal[pinned])
        try:
            self.hierarchy.set_up(Stiffness(*cells, *springs, matrix.rows))
        except BreakdownError as breakdown:
            self._refuse_free_motions(source, diagonal, pinned)
            raise not_definite_error(f"elimination broke down in {breakdown}") from None
        with self._phase("Check", 1):
            if not motions.may_be_singular(self.finest, space.spread(diagonal)):
                return
            energy = motions.softest_energy(space, matrix, self._solve, diagonal, pinned)
            if np.isnan(energy):
                raise BDDCError("The coarse solver failed. Check the pc_bddc_coarse_ options.")
            if not energy > motions.SUSPECT:
                self._refuse_free_motions(source, diagonal, pinned)
            if not energy > -motions.SUSPECT:
                raise not_definite_error("one of its modes has negative energy")

    def _interface_cells(
        self, source: Source, probe: Probe, is_free: Flags
    ) -> tuple[forms.CellMatrices, Ints, Floats]:
        """The matrices of the cells at the interface, and where and how its diagonal was edited.

        The interior's rows come from the matrix, edits and all.
        """
        space, is_covered = self.space, self._nodes_to_cover(probe, is_free)
        with collectively(self._comm):
            cells = forms.evaluate(source.form, space, forms.cells_touching(space, is_covered))
        rows, edits, is_exact = probe.compare(cells, is_free, is_covered.repeat(space.block_size))
        self.is_exact = is_exact and len(self._null.vectors) == 0
        is_shared = np.isin(rows, self.finest.interface.dofs, kind="table")
        return cells, rows[is_shared], edits[is_shared]

    def _nodes_to_cover(self, probe: Probe, is_free: Flags) -> Flags:
        """The nodes whose cells are evaluated: the interface, and samples to check the form by."""
        space = self.space
        is_covered = np.zeros(space.size // space.block_size, bool)
        is_covered[self.finest.interface.nodes.entries] = True
        is_covered[:: max(1, len(is_covered) // 256)] = True
        is_covered[
            np.flatnonzero(probe.odd_rows() & is_free[: space.owned]) // space.block_size
        ] = True
        # A ghost's owner checks it against the cells of all ranks.
        return space.spread(is_covered.repeat(space.block_size)[: space.owned])[
            :: space.block_size
        ].copy()

    def _refuse_free_motions(self, source: Source, diagonal: Floats, pinned: Ints) -> None:
        with collectively(self._comm):
            cells = forms.evaluate(source.form, self.space, np.ones(self.space.cell_count, bool))
        settings = replace(self.settings, adaptive_nmax=sys.maxsize, monitor=False)
        hierarchy = Hierarchy(self.finest.elements, self.finest.grouping, self._is_given, settings)
        motions.refuse_free_motions(self.space, cells, diagonal, pinned, hierarchy)
