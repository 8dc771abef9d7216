"""A model of the time of one solve on very many ranks, from what `counts.py` finds on a few.

It is a model, and not a measurement. `docs/clusters.md` gives its assumptions in words.
"""

import math
from typing import Any

import numpy as np

from dolfinx_bddc._core import tuning

RANKS = 10_000
SECONDS_EACH = np.array([20e-6, 1e-9, 0.3e-3])
"""Of a message, a byte and a collective call."""
COLLECTIVES_OF_LEVEL = 33
"""What a further level adds to a set-up."""
ITERATIONS_OF_LEVEL = {2: 1, 3: 2}
"""By dimension, what it adds to a solve."""
HEADING = (
    "problem | million unknowns | levels | iterations | seconds: arithmetic | messages | bytes"
    " | collectives | in all | times one rank's"
)


def row(alone: dict[str, Any], counted: dict[str, Any], ranks: int, dimension: int) -> list[str]:
    """Extend the counts on `ranks` ranks, with the time that one rank takes `alone`."""
    growth = RANKS / ranks
    further = math.ceil(math.log(growth, tuning.COARSENING_RATIO[dimension]))
    levels = counted["levels"] + further
    iterations = counted["iterations"] + further * ITERATIONS_OF_LEVEL[dimension]

    traffic = np.array(counted["set_up"]) + iterations * np.array(counted["step"])
    traffic[:2] *= (levels - 1) / (counted["levels"] - 1)
    traffic[2] += further * COLLECTIVES_OF_LEVEL
    parts = [(levels - 1) * alone["seconds"], *(traffic * SECONDS_EACH)]

    sizes = f"{counted['unknowns'] * growth / 1e6:.0f}", str(levels), str(iterations)
    seconds = (f"{part:.2f}" for part in (*parts, sum(parts)))
    return [*sizes, *seconds, f"{sum(parts) / alone['seconds']:.1f}"]
