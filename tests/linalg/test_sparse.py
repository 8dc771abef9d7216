"""Sparse elimination against dense Schur complements, on two groups of random elements."""

import numpy as np
import pytest
import scipy.sparse

from dolfinx_bddc._core.arrays import Ragged, group, offsets_of
from dolfinx_bddc._core.matrices import Csr, ElementMatrices, Rows
from dolfinx_bddc._core.threads import Threads
from dolfinx_bddc._jit.views import workspace
from dolfinx_bddc._linalg import assembly, bisection, boxes, fronts, multifrontal, sweeps
from dolfinx_bddc._linalg.blocks import Blocks
from dolfinx_bddc._linalg.signed import Signing

pytestmark = pytest.mark.serial


class Grid:
    """Squares with two dofs at each node, some clamped, cut in two by a ragged line."""

    def __init__(self, n, kind="definite"):
        random = np.random.default_rng(n)
        row, column = np.divmod(np.arange(n * n), n)
        self.nodes = (((n + 1) * row + column)[:, None] + [0, 1, n + 1, n + 2]).astype(np.int32)
        self.dofs = (2 * self.nodes[:, :, None] + [0, 1]).reshape(-1, 8).astype(np.int32)
        self.size = 2 * (n + 1) ** 2
        self.is_free = random.random(self.size) > 0.1
        self.labels = (column + row % 2 > n // 2).astype(int)
        roots = random.normal(size=(n * n, 8, 8))
        self.cells = roots @ roots.transpose(0, 2, 1) + np.eye(8)
        if kind != "definite":
            # One dof at each node has negative energy.
            self.cells *= 1 - 2 * np.outer(np.arange(8) % 2, np.arange(8) % 2)
        if kind == "nonsymmetric":
            self.cells += 0.3 * random.normal(size=self.cells.shape)
        self.kind, self.halves = kind, 1 + (kind == "nonsymmetric")
        shared = np.intersect1d(*(self.nodes[self.labels == g] for g in (0, 1))).astype(np.int32)[
            ::-1
        ]
        kept = (2 * shared[:, None] + np.array([0, 1], np.int32)).ravel()
        self.kept = kept[self.is_free[kept]]
        self.mesh = fronts.Mesh(Ragged.of_table(self.nodes), np.arange(0, self.size + 1, 2))
        points = np.column_stack(
            [*np.divmod(np.arange((n + 1) ** 2), n + 1), np.zeros((n + 1) ** 2)]
        )
        around = boxes.enclose(self.mesh.element_nodes, points.astype(np.float32), Threads())
        self.tree = bisection.bisect(around, group(self.labels, 2), 3, False, Threads())
        self.both = [Ragged.of_table(np.array([listed, listed])) for listed in (shared, self.kept)]

    def dense(self, is_included):
        a = np.zeros((self.size, self.size))
        np.add.at(
            a,
            (self.dofs[is_included, :, None], self.dofs[is_included, None]),
            self.cells[is_included],
        )
        return a * self.is_free * self.is_free[:, None]

    def eliminate(self, assembled=None):
        plan = fronts.make_plan(
            self.tree,
            self.mesh,
            self.is_free,
            np.empty(0, np.int8),
            *self.both,
            assembled is None,
            Threads(),
        )
        is_kept = np.isin(self.dofs // 2, self.both[0].entries) | (assembled is None)
        are_kept, halves = np.triu(is_kept[:, :, None] & is_kept[:, None]), []
        length = len(self.kept) * (len(self.kept) + 1) // 2
        for turn in (np.asarray, lambda a: a.swapaxes(-1, -2))[: self.halves]:
            rows = Rows()
            if assembled is not None:
                sparse = scipy.sparse.csr_array(turn(assembled))
                rows = Rows(Csr(sparse.indptr, sparse.indices, sparse.data))
            spans = np.zeros((len(plan.fronts), 2), np.int32)
            half = multifrontal.Half(
                ElementMatrices(
                    offsets_of(are_kept.sum(axis=(1, 2)))[:-1], turn(self.cells)[are_kept]
                ),
                rows,
                Blocks.of(plan.factor_offsets[-1], False),
                np.empty(2 * length),
                multifrontal.Coupling(spans, np.empty(10**5, np.uint32), np.empty(10**5)),
                np.zeros(3, int),
                workspace(multifrontal.room_for_fronts(plan)),
            )
            halves.append(half)
        signs = np.ones(len(plan.dofs.entries), np.float32)
        signing = Signing(np.full(self.size, 0.03), signs, np.zeros(2, int))
        outcome = multifrontal.eliminate_groups(
            plan,
            multifrontal.Operator(self.mesh, np.empty(0), np.zeros(2 * len(self.kept))),
            tuple(halves),
            None if self.kind == "definite" else signing,
            np.arange(2),
            multifrontal.Results(np.array([0, length]), np.empty(2)),
            multifrontal.Scratch.of(plan, self.is_free, 8),
        )

        def solve(vectors):
            coupled, work = (
                halves[-1 if len(vectors.forces) else 0],
                workspace(sweeps.scratch_size(plan)),
            )
            given = (
                halves[-1].factor,
                signs,
                halves[0].factor,
                coupled.coupling,
                coupled.coupling_offsets,
            )
            sweeps.solve_groups(plan, *given, vectors, np.arange(2), work)

        return outcome, halves, solve


@pytest.mark.parametrize("kind", ["definite", "indefinite", "nonsymmetric"])
@pytest.mark.parametrize("has_rows", [False, True])
@pytest.mark.parametrize("n", [2, 5, 14])
def test_schur_complements_and_solves(n, has_rows, kind):
    grid = Grid(n, kind)
    outcome, halves, solve = grid.eliminate(grid.dense(slice(None)) if has_rows else None)
    assert outcome == multifrontal.DONE
    random, kept = np.random.default_rng(0), grid.kept
    load, given = random.normal(size=grid.size), random.normal(size=2 * len(kept))
    solution = np.zeros(grid.size)
    forces = np.empty(2 * len(kept))
    solve(sweeps.Vectors(load, given, solution))
    solve(sweeps.Vectors(load, forces=forces))
    for g in (0, 1):
        a = grid.dense(grid.labels == g)
        inner = np.setdiff1d(np.flatnonzero(a.diagonal()), kept)
        inverse, between = np.linalg.inv(a[np.ix_(inner, inner)]), a[np.ix_(inner, kept)]
        beyond = a[np.ix_(kept, inner)]
        schur = a[np.ix_(kept, kept)] - beyond @ inverse @ between
        for half, expected in zip(halves, (schur, schur.T), strict=False):
            found = np.split(half.schur, 2)[g]
            np.testing.assert_allclose(found, expected[np.triu_indices(len(kept))], atol=1e-11)
        np.testing.assert_allclose(
            solution[inner], inverse @ (load[inner] - between @ np.split(given, 2)[g]), atol=1e-11
        )
        np.testing.assert_allclose(
            np.split(forces, 2)[g], -beyond @ inverse @ load[inner], atol=1e-11
        )


def test_any_entry_that_no_front_has_room_for_is_reported():
    grid = Grid(8)
    a, random = grid.dense(slice(None)), np.random.default_rng(0)
    inner = np.setdiff1d(np.flatnonzero(grid.is_free), grid.kept)
    outcomes = set()
    for i, j in random.choice(inner, (60, 2)):
        tied = a.copy()
        tied[i, j] = tied[j, i] = a[i, j] + 0.01
        outcome, _, solve = grid.eliminate(tied)
        outcomes.add(outcome)
        if outcome == multifrontal.DONE:
            load, x = random.normal(size=grid.size), np.zeros(grid.size)
            solve(sweeps.Vectors(load, solution=x))
            np.testing.assert_allclose((tied @ x)[inner], load[inner], atol=1e-11)
    assert outcomes == {multifrontal.DONE, multifrontal.FOREIGN_ENTRY}


def test_assembly():
    grid = Grid(4, "nonsymmetric")
    halves = grid.eliminate()[1]
    grid.is_free[:] = True
    found = assembly.assemble(
        Ragged.of_table(grid.dofs), tuple(half.matrices for half in halves), grid.size
    )
    np.testing.assert_allclose(found.toarray(), grid.dense(slice(None)), atol=1e-13)
