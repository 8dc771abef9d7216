"""The rest of the tests again, on several ranks."""

import pytest
from support import output_of

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("ranks", [2, 3])
def test_everything_on_several_ranks(ranks):
    quietly = "-q", "--tb=short", "--capture=sys", "-p", "no:cacheprovider"
    assert " passed" in output_of("-m", "pytest", *quietly, ranks=ranks, timeout=600)
