"""The subdomains' interiors: eliminated by nested dissection, down to a Schur complement."""

import numpy as np

from .._arrays import Floats, Ragged, offsets_of, ranges, triangle
from .._elements import Elements
from .._errors import BDDCError, BreakdownError
from .._kernels import multifrontal
from .._kernels.bisection import Tree, bisect
from .._kernels.fronts import ElementDofs, Fronts, find_borders, number_interior
from .._kernels.multifrontal import Factors, Stiffness
from .._kernels.views import workspace
from .._ranks import collectively
from .interface import Interface

_LEAF_UNKNOWNS = 16
"""Smaller leaves store a little less, and spend more on bookkeeping."""
LARGEST_BLOCK = 12_000
"""The order of the largest dense matrix. One takes 1.2 GB, and a set-up needs several."""


class Interiors:
    """The numbering and the fronts depend on topology alone, and serve every `eliminate`.

    Attributes:
        size: How many unknowns are interior.
        smallest_pivot: That of the last elimination.
        dofs: The dof of each unknown: the interior ones, then the interface.
    """

    def __init__(self, elements: Elements, members: Ragged, interface: Interface) -> None:
        self._interface = interface
        with collectively(elements.comm):
            leaf = _LEAF_UNKNOWNS * len(elements) / max(len(elements.is_free), 1)
            tree = bisect(elements.boxes, members, leaf)
            self._plan(elements, tree, self._number(elements, tree))

    def _number(self, elements: Elements, tree: Tree) -> np.ndarray:
        is_used = np.zeros(len(elements.nodes.ids), bool)
        is_used[elements.element_nodes.entries] = True
        is_interior = elements.is_free & np.repeat(is_used, np.diff(elements.node_offsets))
        is_interior[self._interface.dofs] = False
        numbering = np.full(len(is_interior), -1, np.int32)
        self._element_dofs = ElementDofs(elements.element_nodes, elements.node_offsets, numbering)
        pivots, home = np.zeros(len(tree.start) + 1, np.int64), np.full(len(is_used), -1, np.int32)
        number_interior(tree, self._element_dofs, is_interior, home, pivots)
        self.size = int(pivots[-1])
        numbering[self._interface.dofs] = self.size + np.arange(len(self._interface.dofs))
        dofs = np.empty(self.size + len(self._interface.dofs) + 1, np.int32)
        dofs[numbering] = np.arange(len(numbering), dtype=np.int32)
        self.dofs = dofs[:-1]
        return pivots

    def _plan(self, elements: Elements, tree: Tree, pivots: np.ndarray) -> None:
        count = len(tree.start)
        element_size = elements.element_nodes.sizes.max(initial=0)
        element_size *= np.diff(elements.node_offsets).max(initial=0)
        self._unknowns = np.empty(max(2 * element_size + 2, LARGEST_BLOCK), np.int32)
        room = (tree.stop - tree.start).sum() * min(element_size, len(self.dofs)) + 1
        borders = Ragged(np.empty(count + 1, np.int64), np.empty(room, np.int32))
        inner, (factor_offsets, work_offsets) = (
            np.empty(count, np.int32),
            np.empty((2, count), np.int64),
        )
        fronts = Fronts(tree, pivots, borders, inner, factor_offsets, work_offsets)
        seen = np.full(len(self.dofs), -1, np.int32)
        coupling = np.empty(len(elements), np.int32)
        count = find_borders(fronts, self._element_dofs, seen, self._unknowns, coupling)
        self._coupling = np.sort(coupling[:count])

        eliminated, layout = np.diff(pivots), self._interface.layout
        orders = eliminated + borders.sizes
        jumps = self._interface.sizes * (self._interface.sharer_counts - 1) * ~layout.is_corner
        _check_size(int(max(orders.max(initial=0), jumps.max(initial=0))))
        self._work_size = int((work_offsets + (orders + 16) ** 2).max(initial=0))
        ends = offsets_of(triangle(eliminated) + eliminated * inner)
        self._fronts = fronts._replace(factor_offsets=ends)
        self.factors = Factors(
            np.empty(ends[-1]),
            np.empty(layout.schur_offsets[-1]),
            np.empty(layout.torn_offsets[-1]),
        )
        self._local = np.empty(orders.max(initial=0))

    def release(self) -> None:
        """Let go of the last element matrices, before the next are made."""
        self._matrices = np.empty(0, np.int64), np.empty(0)

    def eliminate(self, stiffness: Stiffness) -> None:
        """Factor the interiors, and leave the Schur complements in `factors`."""
        self._matrices = stiffness.offsets, stiffness.matrices
        sprung = self._element_dofs.numbering[stiffness.spring_dofs].astype(np.int64)
        order = np.argsort(sprung)[(sprung < 0).sum() :]
        sprung, springs = sprung[order], stiffness.springs[order]
        with collectively(self._interface.comm):
            outcome, self.smallest_pivot = multifrontal.eliminate_interiors(
                self._fronts,
                self._element_dofs,
                self.dofs,
                stiffness,
                (sprung, springs),
                self.factors,
                workspace(1, int(self._work_size**0.5)),
                np.full(len(self.dofs), -1, np.int32),
                self._unknowns,
                np.zeros(len(self._interface.dofs)),
            )
            if outcome == multifrontal.NOT_DEFINITE:
                raise BreakdownError("the interior of a subdomain")
            if outcome == multifrontal.FOREIGN_ENTRY:
                raise BDDCError(
                    "The matrix and the form differ: the matrix couples unknowns that share no "
                    "cell. Multi-point and periodic constraints are not supported."
                )
        on_interface, is_shared = np.zeros(len(self._interface.dofs)), sprung >= self.size
        np.add.at(on_interface, sprung[is_shared] - self.size, springs[is_shared])
        self._share_springs(on_interface)

    def _share_springs(self, springs: Floats) -> None:
        """Give each side its part of the interface's springs, and make its diagonal positive."""
        interface, diagonals = self._interface, self.factors.diagonals
        layout, torn = interface.layout, interface.torn
        springs, own = interface.sum(springs), np.abs(diagonals)
        # A side whose stiffness is zero, or mere rounding, borrows a trace of its neighbours'.
        least = 1e-12 * (interface.assemble(own) + np.abs(springs))[torn]
        trace = np.where(own < least, least, 0.0)
        own += trace
        shares = (springs - interface.assemble(trace)) / interface.assemble(own)
        added = trace + own * shares[torn]
        sizes = np.diff(layout.torn_offsets)
        remaining = np.repeat(sizes, sizes) - ranges(np.zeros_like(sizes), sizes)
        self.factors.schur[offsets_of(remaining)[:-1]] += added
        np.maximum(own, own + added, out=diagonals)

    def condense(self, r: Floats) -> Floats:
        """The interface residual that the interior correction leaves of `r`, which ranks add to."""
        x = r.take(self.dofs)
        multifrontal.solve_interiors(self._fronts, self.factors.interior, x, self._local)
        self._subtract_coupling((0, self.size), x)
        return self._interface.sum(x[self.size :].copy())

    def extend(self, on_interface: Floats, r: Floats) -> Floats:
        """The function, by dof, with these interface values that leaves no interior residual."""
        x, u = r.take(self.dofs), np.zeros(len(r))
        x[self.size :] = on_interface
        self._subtract_coupling((self.size, len(x)), x)
        multifrontal.solve_interiors(self._fronts, self.factors.interior, x, self._local)
        u[self.dofs] = x
        return u

    def _subtract_coupling(self, source: tuple[int, int], x: Floats) -> None:
        scratch = self._unknowns, self._local
        multifrontal.subtract_coupling(
            self._element_dofs, self._coupling, *self._matrices, source, x, *scratch
        )

    @property
    def memory(self) -> int:
        return sum(array.nbytes for array in (*self.factors, self._matrices[1]))


def _check_size(order: int) -> None:
    if order > LARGEST_BLOCK:
        raise BDDCError(
            f"A subdomain is too large: it needs a dense block of {order:,} unknowns "
            f"({8e-9 * order**2:.1f} GB of memory), and the limit is {LARGEST_BLOCK:,}. Use "
            "smaller subdomains with shorter interfaces: see `subdomains`, pc_bddc_subdomain_size "
            "and pc_bddc_coarsening_ratio."
        )
