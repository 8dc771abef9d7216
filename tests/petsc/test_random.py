"""The first few seeds of `make campaign`."""

import pytest
from campaign.encounters import Coupling, Encounter
from campaign.trials import Trial

HARD_TRIALS = {
    559: "a tiny diagonal",
    263: "rounding that a second step magnifies",
    667: "signs in a definite matrix",
    1340: "a breakdown by rounding alone",
    1855: "an error that one step hides",
    2829: "a free motion that single precision gives much energy",
    3232: "zeroed rows whose diagonal dwarfs their columns",
    3795: "a breakdown by a free motion",
    3960: "entries that are rounding beside the diagonal",
    4261: "an error that a loose correction leaves",
    4737: "a free motion that single precision hides",
    4922: "the rounding in a lone stiff bar",
    6400: "rounding in the column of a row that is all zeros",
    11276: "a small field in a definite matrix",
    15294: "a step of LU that is right by chance",
    307808: "reactions in a transposed solve, which dwarf the displacements",
    705796: "eigenvalues to keep, and exact factors that have none",
    907862: "a free truss whose equilibrated elements break down by rounding",
    934912: "the same at a contrast that leaves no gap after the rigid modes",
    944068: "reactions whose error one step hides",
}


HARD_ENCOUNTERS = {
    349: "a rough solution in a slender strip",
    1589: "an asymmetry that a rough solution hides",
    2419: "an asymmetry of a few roundings in a strip",
    3897: "old factors, and a soft part that a load in the new units misses",
    4017: "the convergence test of lsqr",
    10399: "springs at fixing nodes that have softened",
    200373: "a high rounding floor that excuses the iteration's own error",
    301389: "a floor that leaves no digit",
    304547: "modes that a poor preconditioner of a space-time rod hides",
    305317: "a first step of CG that dwarfs the solution",
    306401: "modes that static pivots hide",
    401269: "a floor that is overestimated near a resonance",
    404441: "the same beside global multipliers",
    407065: "an exception while the operator is being swapped",
    504889: "a soft crack between fixing nodes, which the border hides",
    600373: "a soft mode within one interior, under a slight asymmetry",
    1014589: "rounding in soft modes, of which the solution has none",
}
SEEDS = [(Trial, seed, False) for seed in (*range(30), *HARD_TRIALS)]
SEEDS += [(Encounter, seed, False) for seed in (*range(1, 40, 2), *HARD_ENCOUNTERS)]
SEEDS += [(Encounter if seed % 2 else Trial, seed, True) for seed in range(0, 90, 3)]
SEEDS += [(Coupling, seed, seed % 3 == 0) for seed in range(5, 200, 10)]
SEEDS += [(Encounter, seed, True) for seed in (704997, 710247)]  # Asymmetries of a few roundings.
SEEDS += [(Encounter, seed, True) for seed in (923589, 1033359)]  # Factors that grew at resonances.
SEEDS += [(Coupling, 1121525, False)]  # A soft cell whose springs equilibration loses.
SEEDS += [(Trial, 1225296, True)]  # A null vector that the screen's random load all but misses.


@pytest.mark.parametrize(("kind", "seed", "leaves_choice"), SEEDS)
def test_the_right_answer_or_a_deserved_error(kind, seed, leaves_choice):
    trial = kind(seed, leaves_choice)
    try:
        trial.run()
    finally:
        print(trial)
