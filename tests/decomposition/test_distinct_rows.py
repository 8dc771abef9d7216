"""Sets of neighbours are told apart whatever the range of their numbers."""

import numpy as np
import pytest

from dolfinx_bddc._core.arrays import distinct_rows


@pytest.mark.parametrize("rows", [0, 1, 300])
@pytest.mark.parametrize(("dtype", "bits"), [("i4", 2), ("i4", 22), ("i4", 31), ("i8", 45)])
def test_against_numpy(rows, dtype, bits):
    rng = np.random.default_rng(bits)
    table = rng.choice(rng.integers(-(2**bits), 2**bits, 3), (rows, 5)).astype(dtype)
    found, inverse = distinct_rows(table)
    np.testing.assert_array_equal(found, np.unique(table, axis=0))
    np.testing.assert_array_equal(found[inverse], table)
