"""Where errors and warnings appear, for one who reads a script's output."""

import re

import pytest
from support import launch, linear, square

SCRIPT = """
import numpy, support
support.PETSc.Options()["never_read"] = 1
problem = support.linear(support.square(4, young=numpy.nan))
problem.solve()
"""


@pytest.mark.serial
def test_an_uncaught_error_is_the_last_line_and_the_scripts_line_is_above_it():
    result = launch("-c", SCRIPT, ranks=0)
    lines = (result.stdout + result.stderr).splitlines()
    assert "not finite near" in lines[-1]
    assert 'File "<string>", line 5' in lines[1]
    assert "PETSc.Error" not in result.stderr
    assert len(lines) < 12


@pytest.mark.serial
def test_other_uncaught_errors_are_left_alone():
    script = SCRIPT.replace("problem.solve()", "problem.solver.pc.getFactorMatrix()")
    assert "PETSc.Error: error code 56" in launch("-c", script, ranks=0).stderr


@pytest.mark.serial
def test_a_warning_shows_once_wherever_logging_sends_it():
    script = """
import logging, sys, support
support.linear(support.square(4), first=2).solve()
logging.captureWarnings(True)
support.linear(support.square(4), second=2).solve()
logging.basicConfig(stream=sys.stdout)
support.linear(support.square(4), third=2).solve()
"""
    result = launch("-c", script, ranks=0)
    for name, stream in (("first", "stderr"), ("second", "stderr"), ("third", "stdout")):
        shown = [
            where
            for where in ("stdout", "stderr")
            for _ in re.findall(rf"Warning: .*pc_bddc_{name}", getattr(result, where))
        ]
        assert shown == [stream]


def unknown_option():
    return linear(square(4), treshold=2)


def free_body():
    a, load, _ = square(4)[:3]
    return linear((a, load - load, []))


@pytest.mark.parametrize("make", [unknown_option, free_body])
def test_a_warning_points_at_the_scripts_line(make):
    problem = make()
    with pytest.warns(Warning) as caught:
        problem.solve()
    assert {warning.filename for warning in caught} == {__file__}
