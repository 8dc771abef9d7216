"""The manual says what the code does."""

import re

import pytest
from support import ROOT

import dolfinx_bddc
from dolfinx_bddc._petsc.options import OPTIONS

pytestmark = pytest.mark.serial
MANUAL = (ROOT / "docs/options.md").read_text()


def test_the_option_table():
    words = {"true": True, "false": False, "automatic": None, "inf": 2**31}
    rows = re.findall(r"^\| `pc_bddc_(\w+)` \| (\S+) \| (\S+) \|", MANUAL, re.MULTILINE)
    table = {name: [words[t] if t in words else float(t) for t in texts] for name, *texts in rows}
    assert table == {name: list(defaults) for name, (_, *defaults) in OPTIONS.items()}


def test_every_public_name_is_described():
    assert [name for name in dolfinx_bddc.__all__ if f"`{name}" not in MANUAL] == []


def test_the_readmes_example_is_the_quick_start():
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert example in (ROOT / "demos/quick_start.py").read_text()


def test_links_lead_to_files():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
