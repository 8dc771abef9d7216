"""Threads that take whole waves never use what is unfinished, or memory that is in use."""

import itertools
import time

import gallery
import numpy as np
import pytest
from support import preconditioner_of, solves

from dolfinx_bddc._core.arrays import triangle
from dolfinx_bddc._core.threads import Threads
from dolfinx_bddc._method.energies import record_sizes
from dolfinx_bddc._method.waves import Refactorisation, schedule


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(("name", "n"), [("irregular", 40), ("rods", 10)])
def test_the_schedule(name, n):
    problem = solves(gallery.PROBLEMS[name](n), subdomain_size=40)
    interface = preconditioner_of(problem.solver).factors.finest.interface
    redone, sizes = Refactorisation.of_all(interface), record_sizes(interface)
    is_redone = redone.globs[interface.globs.entries]
    neighbours, globs = interface.globs.rows[is_redone], interface.globs.entries[is_redone]
    for threads in map(Threads, (1, 2, 5)):
        plan = schedule(interface, redone, sizes, threads)
        last, window = len(plan.waves), threads.window
        eliminated, factored = np.full((2, interface.subdomain_count), -1)
        chosen, opened = np.full(len(sizes), -1), np.full(len(sizes), last)
        for number, wave in enumerate([*plan.waves, plan.last]):
            eliminated[wave.eliminated] = chosen[wave.chosen] = factored[wave.factored] = number
        assert min(eliminated.min(), factored.min(), chosen[globs].min()) >= 0
        for before, after in (
            (eliminated[neighbours], chosen[globs]),
            (chosen[globs], factored[neighbours]),
            (eliminated, factored),
        ):
            assert ((after == before) | (after >= before + window) | (after == last)).all()

        np.minimum.at(opened, globs, eliminated[neighbours])
        schur_sizes = triangle(np.diff(interface.layout.torn_offsets))
        records = np.array([opened, chosen, plan.record_starts, sizes])[:, redone.globs]
        items = np.hstack([[eliminated, factored, plan.schur_starts, schur_sizes], records])
        free_from = np.zeros(plan.pool_size, int)
        for birth, death, start, size in items.T[np.argsort(items[0])]:
            assert start + size <= plan.pool_size
            assert (free_from[start:][:size] <= birth).all()
            free_from[start:][:size] = death + window


@pytest.mark.serial
def test_turns_wait_for_those_a_window_before():
    threads, over = Threads(3), set()

    def task(turn, _):
        assert over >= set(range(turn - threads.window + 1))
        time.sleep(0.02 * (turn % 7 == 0))
        over.add(turn)

    threads.take_turns(task, 30)
    assert over == set(range(30))


@pytest.mark.serial
def test_a_turn_that_fails_ends_all_threads():
    for threads, bad in itertools.product(map(Threads, (1, 3)), range(4)):
        begun = []

        def task(turn, _, bad=bad, begun=begun):
            begun.append(turn)
            time.sleep(0.005)
            return 1 / (turn - bad)

        with pytest.raises(ZeroDivisionError):
            threads.take_turns(task, 100)
        assert max(begun) < bad + threads.window
