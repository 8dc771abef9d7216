"""BDDC for one matrix and its form, redoing at each update only what has changed."""

import sys
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from .._arrays import Flags, Floats, Ints, Ragged
from .._errors import BDDCError, BreakdownError
from .._fem.owner import Source
from .._fem.space import Space
from .._kernels.multifrontal import Stiffness
from .._method import grouping
from .._method.hierarchy import Hierarchy
from .._method.level import Level
from .._method.partition import partition
from .._method.settings import Settings
from .._phases import Progress
from .._ranks import anywhere, collectively, require_agreement, total
from . import cells, motions
from .checks import Probe, not_definite_error, precision_error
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
        require_agreement(space.comm, {"Whether `subdomains` is given": self._is_given})
        self._grouping: grouping.Grouping | None = None
        if self._is_given:
            labels = grouping.checked_labels(space.comm, subdomains, space.cell_count)
            self._grouping = grouping.from_labels(labels)
        self._is_free: Flags | None = None
        self._fingerprint: object = None

    @property
    def finest(self) -> Level:
        return self.hierarchy.levels[0]

    def update(self, source: Source, operators: tuple[PETSc.Mat, PETSc.Mat]) -> None:
        with collectively(self._comm):
            if not operators[1].assembled:
                raise BDDCError("The matrix is not assembled. Call its `assemble()` first.")
            if operators[1].getLocalSize() != (self.space.matrix_rows,) * 2:
                raise BDDCError(
                    f"The matrix and the form differ: the matrix is {operators[1].getSize()}, and "
                    "is not laid out as the form's function space."
                )
        is_free, null = (
            self.space.free_dofs(source.bcs),
            motions.NullSpace.attached_to(self.space, *operators),
        )
        if anywhere(
            self._comm, self._is_free is None or not np.array_equal(is_free, self._is_free)
        ):
            self._is_free = self._fingerprint = None
            self._decompose(is_free)
            self._is_free = is_free
        adoption = self.space.adoption
        with Matrix(operators[1], adoption.rows if adoption else None) as matrix:
            fingerprint = matrix.fingerprint(), hash(null.vectors.tobytes()), null[1:]
            if anywhere(self._comm, fingerprint != self._fingerprint):
                self._fingerprint, self._null = None, null
                self._factor(source, matrix, is_free)
                self._fingerprint = fingerprint

    def apply(self, r: Floats) -> Floats:
        r = self._balanced(self.space.inward(r))
        return self.space.outward(self._balanced(self._solve(r)))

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

    def _decompose(self, is_free: Flags) -> None:
        vars(self).pop("hierarchy", None)
        with self._phase("Partition", 1):
            facets = self.space.facets()
            elements = self.space.elements(is_free, facets)
            if self._grouping is None:
                count, dofs = total(self._comm, np.array([len(elements), self.space.owned]))
                size = max(self.settings.subdomain_size * count / dofs, 1)
                with collectively(self._comm):
                    graph = self.settings.partition_graph
                    parts = partition(
                        elements.boxes,
                        Ragged.of_table(facets.of_cells),
                        elements.dimension,
                        size,
                        graph,
                    )
                self._grouping = grouping.from_partition(self._comm, parts)
        self.hierarchy = Hierarchy(elements, self._grouping, self._is_given, self.settings)
        self._clamped = np.flatnonzero(~is_free[: self.space.owned])

    def _factor(self, source: Source, matrix: Matrix, is_free: Flags) -> None:
        space = self.space
        self.hierarchy.release()
        with self._phase("Elements", 1):
            diagonal = matrix.diagonal()
            probe = Probe(space, matrix, diagonal)
            split = cells.split(
                source.form, space, probe, is_free, self._nodes_to_cover(probe, is_free)
            )
            del probe
            pinned = motions.pins(space, matrix, self._null, diagonal, self._clamped)
        self.is_exact = split.is_exact and len(self._null.vectors) == 0 and not space.adoption
        self._clamped_diagonal = diagonal[self._clamped]
        # The interior's rows come from the matrix, edits and all.
        is_shared = np.isin(split.rows, self.finest.interface.dofs, kind="table")
        stiffness = Stiffness(
            *split.cells, split.rows[is_shared], split.edits[is_shared], matrix.rows
        )
        stiffness = stiffness.with_springs(pinned, diagonal[pinned])
        try:
            self.hierarchy.set_up(stiffness)
        except BreakdownError as breakdown:
            self._refuse_free_motions(split, diagonal, pinned)
            self._refuse_rounding(stiffness, diagonal)
            raise not_definite_error(f"elimination broke down in {breakdown}") from None
        with self._phase("Check", 1):
            if not motions.may_be_singular(self.finest, space.spread(diagonal)):
                return
            energy = motions.softest_energy(space, matrix, self._solve, diagonal, pinned)
            if np.isnan(energy):
                raise BDDCError("The coarse solver failed. Check the pc_bddc_coarse_ options.")
            if not energy > motions.SUSPECT:
                self._refuse_free_motions(split, diagonal, pinned)
            if not energy > -motions.SUSPECT:
                raise not_definite_error("one of its modes has negative energy")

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

    def _refuse_rounding(self, stiffness: Stiffness, diagonal: Floats) -> None:
        """Raise if a breakdown goes away when the diagonal grows by a few roundings."""
        try:
            self.hierarchy.set_up(
                stiffness.with_springs(np.arange(len(diagonal)), 1e-13 * diagonal)
            )
        except BreakdownError:
            return
        raise precision_error() from None

    def _refuse_free_motions(self, split: cells.Split, diagonal: Floats, pinned: Ints) -> None:
        everything = split.evaluate(np.ones(self.space.size // self.space.block_size, bool))
        settings = replace(self.settings, adaptive_nmax=sys.maxsize, monitor=False)
        hierarchy = Hierarchy(self.finest.elements, self.finest.grouping, self._is_given, settings)
        motions.refuse_free_motions(self.space, everything, diagonal, pinned, hierarchy)
