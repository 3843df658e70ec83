"""The README, the manual and the docstrings show what their examples do, and name what exists."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from docs.tools import outputs, pages, pictures

import qefcontrol as qef

ROOT = Path(__file__).resolve().parent.parent
PAGES = {path.relative_to(ROOT).as_posix(): path for path in pages.PAGES}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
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


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if "```python" in text])
def test_a_page_shows_what_its_examples_print_and_draw(page):
    stale, count = [], 0
    for example in pages.run(PAGES[page]):
        count += 1
        if example.shown is not None and not outputs.agree(example.shown, example.printed):
            stale.append(f"Line {example.line} shows\n{example.shown}but prints\n{example.printed}")
        for path, figure in example.pictures.items():
            if not pictures.agree(figure, path):
                stale.append(f"Line {example.line} no longer draws {path.name}.")
    assert count == TEXTS[page].count("```python")
    assert not stale, "\n".join([*stale, f"If that is right, run: python docs/refresh.py {page}"])


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("rate  1.000e-05\n", "rate   1.009e-05\n", True),
        ("rate 1.000e-15", "rate 1.100e-15", False),
        ("rate 0.5", "rate -0.5", False),
        ("rate 0.5", "cost 0.5", False),
        ("rate 0.5", "rate inf", False),
        ("[0.5 0.6]", "[0.5]", False),
        ("0.2% and 3%", "0.3% and 4%", True),
        ("0.2%", "0.4%", False),
        ("order 2", "order 3", False),
        ("  rate  1.5 ± 1e-12\n  iterations  7\n", "  rate  1.5 ± 3e-10\n  iterations  12\n", True),
    ],
)
def test_outputs_are_compared_to_what_is_reproducible(shown, printed, same):
    assert outputs.agree(shown, printed) is same


def test_a_picture_that_has_changed_is_noticed(tmp_path):
    def figure(height=1.0, label="LQG", top=2.0):
        _, ax = plt.subplots()
        ax.plot([0, 1], [0, height], label=label)
        ax.set_ylim(0, top)
        return ax.figure

    path = tmp_path / "picture.png"
    pictures.save(figure(), path)
    assert pictures.agree(figure(height=1.01), path)
    for changed in (figure(height=1.2), figure(label="design"), figure(height=2.0, top=4.0)):
        assert not pictures.agree(changed, path)


def test_each_picture_is_drawn_by_one_example():
    drawn = [path for page in PAGES.values() for path in pages.image_files(page)]
    assert sorted(drawn) == sorted((ROOT / "docs" / "pictures").glob("*.png"))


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


def test_the_reference_has_every_public_name_once():
    entries = re.findall(r"^::: qefcontrol\.(\w+)$", "".join(TEXTS.values()), re.MULTILINE)
    assert sorted(entries) == sorted(qef.__all__)
    assert [name for name in qef.__all__ if f"`{name}`" not in TEXTS["docs/api.md"]] == []


def test_every_public_name_has_a_docstring():
    """The reference leaves out whatever has none."""
    public = {name: getattr(qef, name) for name in qef.__all__}
    for owner, value in list(public.items()):
        if inspect.ismodule(value):
            public |= {f"{owner}.{name}": getattr(value, name) for name in value.__all__}
        elif inspect.isclass(value):
            public |= {
                f"{owner}.{name}": getattr(value, name)
                for name, member in vars(value).items()
                if name[0] != "_" and (inspect.isroutine(member) or isinstance(member, property))
            }
    assert [name for name, value in public.items() if not value.__doc__] == []


def test_the_site_has_every_page():
    listed = re.findall(r": (\S+\.md)$", (ROOT / "docs" / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    assert sorted("README.md" if name == "index.md" else f"docs/{name}" for name in listed) == sorted(PAGES)


def test_the_tests_that_the_manual_cites_exist():
    sources = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    cited = re.findall(r"`(test_\w+)`", TEXTS["docs/paper.md"])
    assert cited
    assert [name for name in cited if f"def {name}(" not in sources] == []
