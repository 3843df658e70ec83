"""The examples in the README, the manual and the docstrings run, and the manual names what exists."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import qefcontrol as qef

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
BLOCKS = {name: re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) for name, text in TEXTS.items()}
MODULES = [module.name for module in pkgutil.walk_packages(qef.__path__, "qefcontrol.")]
DOCTESTS = [
    test
    for name in MODULES
    if not re.search(r"\._core_|__main__", name)
    for test in doctest.DocTestFinder().find(importlib.import_module(name))
    if test.examples
]


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_examples_of_a_page_run(page):
    namespace = {}
    for block in BLOCKS[page]:
        exec(compile(block, page, "exec"), namespace)
    assert namespace["qef"] is qef


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring(test):
    test.globs.update(qef=qef, np=np)
    assert (
        doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test).failed
        == 0
    )


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", TEXTS[page])
    assert [target for target in targets if not (PAGES[page].parent / target).exists()] == []


def test_the_reference_lists_every_public_name():
    assert [name for name in qef.__all__ if not re.search(rf"`{name}\b", TEXTS["api.md"])] == []


def test_the_tests_that_the_manual_cites_exist():
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    cited = re.findall(r"`(test_\w+)`", TEXTS["paper.md"])
    assert cited
    assert [name for name in cited if f"def {name}(" not in sources] == []
