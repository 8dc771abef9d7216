"""The constraints of `dolfinx_mpc` that a matrix may have been assembled with."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .._core.arrays import Floats, Ints, offsets_of
from .._core.communicator import Communicator, collectively
from .._core.ranks import anywhere
from .._fem.forms import Constraint, Spaces, have_same_cell_dofs, size_of
from .._fem.versions import unwrapped
from .live import agreed


def kinds() -> tuple[type, ...]:
    """Give the class of multi-point constraints, if the script has imported `dolfinx_mpc`."""
    module = sys.modules.get("dolfinx_mpc")
    return (module.MultiPointConstraint,) if module else ()


def variants(
    comm: Communicator, spaces: Spaces, items: list[Any], multiply: Callable[[Floats], Floats]
) -> Iterator[Spaces]:
    """Yield spaces with the live constraints whose slaves have Dirichlet rows. Collective.

    Each comes with the live Dirichlet conditions, and then without them.
    """
    starts = offsets_of(np.array([size_of(space, False) for space in spaces.blocks]))
    known: list[Any] = [item for item in items if isinstance(item, kinds())]
    with collectively(comm):
        known = sorted((g for g in known if g.finalized), key=lambda g: -len(_slaves(g)))

    def looks_applied(given: Any, start: int, stop: int) -> bool:
        with collectively(comm):
            masters = given.masters.array[: given.masters.offsets[-1]]
            rows = start + np.setdiff1d(_slaves(given), masters)
            x = np.random.default_rng(0).random(starts[-1])
            x[rows[rows < stop]] = 0.0
        return not multiply(x)[rows[rows < stop]].any()

    def on_all_ranks(given: list[Any]) -> list[Any]:
        return dict(agreed(comm, ((0, item) for item in given))).get(0, [])

    choices = []
    for space, start, stop in zip(spaces.blocks, starts, starts[1:], strict=False):
        with collectively(comm):
            own = [g for g in known if have_same_cell_dofs(unwrapped(g.function_space), space)]
        own = on_all_ranks(own)
        choices.append(on_all_ranks([given for given in own if looks_applied(given, start, stop)]))
    for turn in range(max(map(len, choices))):
        for bcs in ([item for item in items if isinstance(item, fem.DirichletBC)], []):
            with collectively(comm):
                constraints = tuple(
                    _constraint(given[turn % len(given)], space, bcs) if given else None
                    for given, space in zip(choices, spaces.blocks, strict=True)
                )
            yield spaces._replace(constraints=constraints)
            if not anywhere(comm, any(len(c.dirichlet) for c in constraints if c)):
                break


def _slaves(given: Any) -> Ints:
    """List the slaves. Where one was named twice, the constraint's own arrays have idle entries."""
    return np.flatnonzero(given.is_slave)


def _constraint(given: Any, space: Any, bcs: Sequence[Any]) -> Constraint:
    """Read a constraint's arrays. A condition on a slave is taken for one of another problem."""
    (coefficients, offsets), slaves = given.coefficients(), _slaves(given)
    conditions = [bc.dof_indices()[0] for bc in bcs if space.contains(unwrapped(bc.function_space))]
    dirichlet = [dofs for dofs in conditions if not np.isin(dofs, slaves).any()]
    return Constraint(
        unwrapped(given.function_space),
        np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)),
        np.array(given.masters.array[: offsets[-1]], int),
        np.array(coefficients[: offsets[-1]], float),
        slaves,
        np.unique(np.concatenate([np.empty(0, int), *dirichlet])),
    )
