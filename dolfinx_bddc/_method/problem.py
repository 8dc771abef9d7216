"""What the method needs to know of a discretisation, and of one matrix assembled on it."""

from mpi4py import MPI

from typing import Protocol

from numpy.typing import NDArray

from .._core.arrays import Boxes, Flags, Floats, Incidence, Indices
from .._core.elements import Elements, Fields
from .._core.errors import Objection
from .._core.matrices import ElementMatrices, Rows, Stiffness
from .._core.threads import Threads


class Space(Protocol):
    """A *local vector* has the `owned` dofs and then the ghosts, `size` in all."""

    comm: MPI.Intracomm
    cell_count: int
    field_count: int
    owned: int
    size: int

    def elements(self, is_free: Flags, groups: tuple) -> tuple[Elements, Incidence]:
        """The cells, with each group of fields as one, and how they touch."""

    def boxes(self, threads: Threads) -> Boxes: ...

    def spread(self, owned: NDArray) -> NDArray:
        """A local vector whose ghosts equal their owners."""

    def random(self, seed: int = 0) -> Floats:
        """An owned vector."""

    def affine_fields(self) -> Floats: ...

    def locate_largest(self, owned: Floats) -> str: ...


class System(Protocol):
    """An assembled matrix, and the form that splits it between cells. All calls are collective."""

    rows: Rows
    is_exact: bool
    """Whether symmetry and the cells that were compared hold to rounding."""

    is_symmetric: bool
    is_free: Flags

    @property
    def diagonal(self) -> Floats: ...

    def has_a_multiplier(self) -> bool:
        """Whether one of several fields lacks a positive diagonal. This is cheap to tell."""

    def check(self) -> Objection | None:
        """Refuse a matrix that cannot be solved with, and see if it could be definite.

        It finds the last two attributes.
        """

    def fields(self) -> Fields: ...

    def multiply(self, x: Floats, is_transposed: bool = False) -> Floats: ...

    def stiffness(
        self, kept: Indices, dofs: Indices, order: Indices, threads: Threads
    ) -> Stiffness:
        """With the cells that touch some dofs, between the `kept` nodes, sorted by `order`."""

    def all_cells(self, threads: Threads) -> ElementMatrices:
        """With no gaps between them."""

    def multiply_cells(self, matrices: ElementMatrices, x: Floats) -> tuple[Floats, Floats]:
        """Their product with a local vector, and their diagonal, on owned dofs."""
