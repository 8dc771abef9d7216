"""The first few seeds of `make campaign`."""

import pytest
from campaign.trials import Trial

ONCE_FAILED = 559, 667, 1340, 3795, 4737, 4922, 11276, 2829
"""A tiny diagonal; signs in a definite matrix; a breakdown by rounding alone, and one by a free
motion; a free motion that single precision hides; the rounding in a lone stiff bar; a small
field in a definite matrix; a free motion that single precision gives much energy."""


@pytest.mark.parametrize("seed", [*range(30), *ONCE_FAILED])
def test_the_right_answer_or_a_deserved_error(seed):
    trial = Trial(seed)
    try:
        trial.run()
    finally:
        print(trial)
