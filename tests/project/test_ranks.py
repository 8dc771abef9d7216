"""The rest of the tests again, on several ranks."""

import pytest
from support import output_of

pytestmark = pytest.mark.serial


@pytest.mark.parametrize(("ranks", "every"), [(2, "1"), (3, "5")])
def test_everything_on_several_ranks(ranks, every):
    """Three ranks on two cores are slow, so they take only every fifth case of each test."""
    quietly = "-q", "--tb=short", "--capture=sys", "-p", "no:cacheprovider"
    output = output_of("-m", "pytest", *quietly, ranks=ranks, timeout=600, BDDC_EVERY=every)
    assert " passed" in output
