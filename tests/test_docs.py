"""Runs every Python block of the README and the manual. A page's blocks share their names."""

import re

import jax
import pytest

from tests.helpers import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")] if BLOCK.search(page.read_text())
]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.stem)
def test_code_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, blocks = {}, BLOCK.findall(page.read_text())
    with jax.enable_x64("jax_enable_x64" in "".join(blocks)):
        for block in blocks:
            exec(compile(block, page.name, "exec"), names)
