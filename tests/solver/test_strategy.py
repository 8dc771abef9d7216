"""The rules that choose a strategy, as tables. They need no mesh and no matrix."""

import dataclasses
import itertools
import re

import numpy as np
import pytest

from dolfinx_bddc import BDDCError
from dolfinx_bddc._core import diagnoses, tuning
from dolfinx_bddc._core.diagnoses import (
    Breakdown,
    ExcessInertia,
    IllConditioned,
    MissedTolerance,
    NegativeEnergy,
    NoRoom,
    NullVectors,
    RoundingFloor,
    SingleInDoubt,
    SingularLocalProblem,
    StaleConstraints,
    WorthFactoring,
)
from dolfinx_bddc._core.errors import NotConvergedError
from dolfinx_bddc._core.systems import MatrixType
from dolfinx_bddc._solver.strategy import (
    Precision,
    Strategy,
    Tightening,
    carry_over,
    escalate,
    first_strategy,
    fit_to,
    retry,
)

pytestmark = pytest.mark.serial
DEFINITE, INDEFINITE, NONSYMMETRIC = MatrixType
SIGNED, SINGLE = {"matrix_type": INDEFINITE}, {"precision": Precision.SINGLE}
PARTIAL, SHIFTED = {"is_partial": True}, {"shift": tuning.ROUNDING_SHIFT}
PARTLY, EXACT = {"tightening": Tightening.PARTLY}, {"tightening": Tightening.EXACT}
INHERITED = {"null_space": "that of the last matrix"}
PIVOT, BUCKLED = Breakdown("the coarse problem"), Breakdown("the coarse problem", True)
ON_1, ON_2, ON_3 = (SingularLocalProblem(level, np.arange(2)) for level in (1, 2, 3))
RIGID = NullVectors("3 free motions", np.eye(3), is_certain=True)
PRESSURE = NullVectors("1 free motion", np.ones((1, 3)))
GENERAL, DIRECT = {"matrix_type": NONSYMMETRIC}, {"exact_set_ups": tuning.PATIENCE}
CHOSEN = {"pays_exact": True}
MISS = MissedTolerance(is_symmetrised=True, is_exact_affordable=True)

STEPS = {
    "rounding may have broken Cholesky": ({}, PIVOT, SHIFTED),
    "it was not rounding": (SHIFTED, PIVOT, SIGNED),
    "a subdomain shows that it is not rounding": (SINGLE, BUCKLED, SINGLE | SIGNED),
    "negative energy without a breakdown": (PARTIAL, NegativeEnergy(), SIGNED),
    "a breakdown under old constraints": (PARTIAL | {"corners": (ON_1,)}, BUCKLED, {}),
    "a singular local problem under old constraints": (PARTIAL, ON_1, {}),
    "stale constraints": (PARTIAL | SINGLE, StaleConstraints(), SINGLE),
    "a singular local problem": ({}, ON_1, {"corners": (ON_1,)}),
    "one on an upper level": (PARTIAL, ON_2, PARTIAL | {"corners": (ON_2,)}),
    "the levels above start over": ({"corners": (ON_1, ON_3)}, ON_2, {"corners": (ON_1, ON_2)}),
    "corners do not help": ({"corners": (ON_1,) * tuning.MOST_CORNER_REPAIRS}, ON_1, SHIFTED),
    "single precision in doubt": (SINGLE | PARTIAL, SingleInDoubt("of its range"), {}),
    "a miss in single precision": (SINGLE | SIGNED, MissedTolerance(), SIGNED),
    "a miss with old factors": (SINGLE | PARTIAL, MissedTolerance(is_stale=True), SINGLE),
    "a miss with a slight asymmetry": ({}, MISS, {"matrix_type": NONSYMMETRIC}),
    "a miss with nothing else to blame": (GENERAL, MISS, GENERAL | DIRECT),
    "a floor far above the tolerance": (SINGLE, RoundingFloor("1e-4"), DIRECT),
    "a miss with exact factors, partly kept": (CHOSEN | PARTIAL, MissedTolerance(), CHOSEN),
    "many loads": (SINGLE | PARTIAL, WorthFactoring(), SINGLE | CHOSEN),
    "no memory for exact factors": (SINGLE | CHOSEN | DIRECT, NoRoom(), SINGLE),
    "negative modes": (SIGNED, ExcessInertia(5, False), SIGNED | PARTLY),
    "where exact factors pay": (SIGNED | PARTLY, ExcessInertia(41, True), SIGNED | EXACT),
    "and then find no memory": (SIGNED | EXACT, NoRoom(), SIGNED | PARTLY),
    "null vectors": (SHIFTED, RIGID, {"null_vectors": (RIGID,)}),
    "more of them": ({"null_vectors": (RIGID,)}, PRESSURE, {"null_vectors": (RIGID, PRESSURE)}),
    "others than the last matrix had": (INHERITED | PARTIAL, RIGID, {}),
}
ENDS = {
    "a miss with exact factors": (GENERAL | DIRECT, MISS, "too near to it for double precision"),
    "a breakdown with signs": (SIGNED, PIVOT, "working precision in the coarse problem"),
    "no gap after the lowest modes": ({}, IllConditioned("near x"), "working precision near x"),
    "null vectors that cannot be fixed": ({}, NullVectors("over 64", None), "over 64"),
    "ever more of them": ({"null_vectors": (RIGID,) * 4}, PRESSURE, "1 free motion"),
    "supports come first": ({"null_vectors": (RIGID,)}, IllConditioned(), "3 free motions"),
    "unless they are in doubt": ({"null_vectors": (PRESSURE,)}, IllConditioned(), "precision"),
}


@pytest.mark.parametrize(("before", "diagnosis", "after"), STEPS.values(), ids=STEPS)
def test_the_next_strategy(before, diagnosis, after):
    assert escalate(Strategy(**before), diagnosis) == Strategy(**after)


@pytest.mark.parametrize(("before", "diagnosis", "message"), ENDS.values(), ids=ENDS)
def test_the_error_when_no_strategy_is_left(before, diagnosis, message):
    with pytest.raises(BDDCError, match=message):
        escalate(Strategy(**before), diagnosis)


def test_a_miss_that_no_factors_cure():
    with pytest.raises(NotConvergedError):
        escalate(Strategy(), MissedTolerance())


def test_the_tables_have_every_diagnosis():
    listed = {type(row[1]) for row in (*STEPS.values(), *ENDS.values())}
    assert listed == set(diagnoses.Diagnosis.__subclasses__())


def test_no_two_diagnoses_in_turn_keep_the_loop_going():
    """What was stale is fresh after one step, and a lack of memory bars exact factors for good.

    So those diagnoses cannot come twice.
    """
    once = "stale|old factors|no memory"
    every = {row[1] for name, row in STEPS.items() if not re.search(once, name)}
    for pair in itertools.product(every, every):
        failures = itertools.islice(itertools.cycle(pair), 500)
        with pytest.raises(BDDCError):
            retry(lambda _, failures=failures: next(failures), Strategy(**SINGLE | PARTIAL))


def test_the_loop_returns_the_first_result_and_tells_each_step():
    told = []
    result = retry(
        lambda strategy: PIVOT if strategy.matrix_type is DEFINITE else "factors",
        Strategy(),
        lambda strategy, diagnosis: told.append(f"{strategy}: {diagnosis}"),
    )
    reason = "the factorisation broke down in the coarse problem"
    assert (result, told) == (
        "factors",
        [
            f"Cholesky, double precision, iterating, a shifted diagonal: {reason}",
            f"signed Cholesky, double precision, iterating: {reason}",
        ],
    )


@pytest.mark.parametrize(
    ("last", "looked_like", "negative_modes", "looks_like", "expected"),
    [
        (SINGLE | SHIFTED, DEFINITE, 0, DEFINITE, SINGLE),
        ({"exact_set_ups": 3}, DEFINITE, 0, DEFINITE, {"exact_set_ups": 2}),
        ({"corners": (ON_1, ON_2)}, DEFINITE, 0, DEFINITE, {"corners": (ON_1,)}),
        (INHERITED, DEFINITE, 0, NONSYMMETRIC, INHERITED | {"matrix_type": NONSYMMETRIC}),
        (SIGNED | EXACT, DEFINITE, 9, DEFINITE, SIGNED | EXACT),
        (SIGNED | EXACT, DEFINITE, 0, DEFINITE, {}),
        (SIGNED | EXACT, INDEFINITE, 9, DEFINITE, {}),
        (SIGNED | EXACT, INDEFINITE, 0, INDEFINITE, SIGNED | EXACT),
        (SIGNED | EXACT | {"calm_set_ups": tuning.PATIENCE - 1}, INDEFINITE, 0, INDEFINITE, SIGNED),
    ],
)
def test_what_the_next_matrix_starts_with(last, looked_like, negative_modes, looks_like, expected):
    found = fit_to(carry_over(Strategy(**last), looked_like, negative_modes), looks_like)
    assert dataclasses.replace(found, calm_set_ups=0) == Strategy(**expected | PARTIAL)


def test_only_a_large_problem_starts_in_single_precision():
    assert [first_strategy(size) for size in (5000, 50_000)] == [Strategy(), Strategy(**SINGLE)]
