"""The scaling, the local problems and the coarse basis, against their formulas in dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from dolfinx import fem
from support import blocks, hierarchy_of, noise, solves, space_of, square

from dolfinx_bddc._method.formats import SolveMode

pytestmark = pytest.mark.serial


class Formulas:
    """A finest level, with its Schur complements and constraints as matrices on torn vectors."""

    def __init__(self, cell, deluxe):
        case = square(9 if cell == "triangle" else 6, cell, young=lambda x: 1e3 ** noise(x))
        (labels,) = blocks(space_of(case).mesh, 3 if cell == "triangle" else 2)
        self.problem = solves(
            case, subdomains=[labels], use_deluxe_scaling=deluxe, adaptive_threshold=2
        )
        self.level = hierarchy_of(self.problem.solver).levels[0]
        plan, self.interface = self.level.topology.plan, self.level.interface
        moduli, form, schurs, diagonals = case.young.x.array.copy(), fem.form(case.a), [], []
        for s in range(self.interface.subdomain_count):
            case.young.x.array[:] = moduli * (labels == s)
            a = fem.assemble_matrix(form).to_dense()
            inner, outer = (dofs.take(np.array([s])).entries for dofs in (plan.dofs, plan.kept))
            between = a[np.ix_(inner, outer)]
            schurs.append(
                a[np.ix_(outer, outer)]
                - between.T @ np.linalg.solve(a[np.ix_(inner, inner)], between)
            )
            diagonals.append(a.diagonal()[outer])
        self.schur, self.diagonal = scipy.linalg.block_diag(*schurs), np.concatenate(diagonals)
        self.tear = np.eye(len(self.interface.dofs))[self.interface.torn]
        self.constraints = scipy.linalg.block_diag(*map(self._rows, self.interface.globs.entries))

    def _rows(self, glob):
        chosen, n = self.level.constraints, self.interface.sizes[glob]
        stored = chosen.rows.values[chosen.rows.starts[glob] :][: chosen.rows.sizes[glob]]
        return np.eye(n) if chosen.counts[glob] == n else stored.reshape(-1, n)

    def average(self, deluxe):
        """E = (Rᵀ W R)⁻¹ Rᵀ W, where W is the sides' diagonal, or their diagonal blocks of S."""
        sides = np.repeat(
            np.arange(len(globs := self.interface.globs.entries)), self.interface.sizes[globs]
        )
        w = self.schur * (sides == sides[:, None]) if deluxe else np.diag(self.diagonal)
        return np.linalg.solve(self.tear.T @ w @ self.tear, self.tear.T @ w)


@pytest.fixture(
    scope="module", params=[("triangle", True), ("triangle", False), ("hexahedron", True)], ids=str
)
def formulas(request):
    return Formulas(*request.param), request.param[1]


def test_the_average_and_its_transpose(formulas):
    f, deluxe = formulas
    random, e = np.random.default_rng(0), f.average(deluxe)
    globs = f.interface.globs.entries
    is_corner = np.repeat(f.interface.layout.is_corner[globs], f.interface.sizes[globs])
    # The sides of a corner agree, so their weights do not matter.
    w = np.where(is_corner, f.tear @ random.normal(size=len(e)), random.normal(size=len(f.tear)))
    r = random.normal(size=len(e))
    np.testing.assert_allclose(f.level.scaling.average(w), e @ w, atol=1e-8)
    shares = f.level.scaling.distribute(r)
    np.testing.assert_allclose(shares[~is_corner], (e.T @ r)[~is_corner], atol=1e-8)
    np.testing.assert_allclose(f.tear.T @ shares, r, atol=1e-12)


def test_the_local_problems_and_the_coarse_basis(formulas):
    """[S Cᵀ; C 0] [w; λ] = [r; u_c] gives the sum of both corrections, and Φ for r = 0."""
    f, random = formulas[0], np.random.default_rng(0)
    count, size = f.constraints.shape
    inverse = np.linalg.inv(
        np.block([[f.schur, f.constraints.T], [f.constraints, np.zeros((count, count))]])
    )
    basis, r, coarse = inverse[:size, size:], random.normal(size=size), random.normal(size=count)
    w = r.copy()
    np.testing.assert_allclose(
        f.level.local.begin_correction(w, SolveMode()), basis.T @ r, atol=1e-8
    )
    f.level.local.finish_correction(w, coarse, SolveMode())
    np.testing.assert_allclose(w, inverse[:size, :size] @ r + basis @ coarse, atol=1e-8)

    energies, first = basis.T @ f.schur @ basis, 0
    for start, order in zip(
        f.level.local.coarse_matrices()[0].starts,
        f.level.coarse_elements().element_dofs().sizes,
        strict=True,
    ):
        expected = energies[first : first + order, first : first + order][np.triu_indices(order)]
        found = f.level.local.coarse_matrices()[0].values[start:][: len(expected)]
        np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())
        first += order
