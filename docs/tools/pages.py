"""Find the examples of a page, and run them.

An example is a `python` block. A `text` block right after it holds what it prints, and the images from `pictures/`
right after that are the figures that it draws, in order. The examples of a page share their variables.
"""

import contextlib
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent.parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]

_LINES = r"(?:(?!```).*\n)*"
_EXAMPLE = re.compile(
    rf"^```python\n(?P<code>{_LINES})```\n"
    rf"(?:\n```text\n(?P<output>{_LINES})```\n)?"
    r"(?P<images>(?:\n!\[[^\]]*\]\((?:docs/)?pictures/[^)]+\)\n)*)",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Example:
    """An example that has run.

    Attributes:
        line: The line of the page on which its code starts.
        printed: What it printed.
        shown: What the page says that it prints, or None if the page does not say.
        span: Where `shown` lies in the page's text.
        pictures: The figure that it drew for each of its image files.
    """

    line: int
    printed: str
    shown: str | None
    span: tuple[int, int]
    pictures: dict[Path, Figure]


def has_examples(page: Path) -> bool:
    return bool(_EXAMPLE.search(page.read_text(encoding="utf-8")))


def image_files(page: Path) -> list[Path]:
    """Return the pictures that the page's examples draw."""
    return [path for match in _EXAMPLE.finditer(page.read_text("utf-8")) for path in _images(page, match)]


def run(page: Path) -> Iterator[Example]:
    """Run the page's examples in turn. They may write files into the current directory."""
    text = page.read_text(encoding="utf-8")
    variables: dict[str, object] = {}
    for match in _EXAMPLE.finditer(text):
        lines_before = text.count("\n", 0, match.start("code"))
        code = compile("\n" * lines_before + match["code"], str(page), "exec")
        plt.close("all")
        with contextlib.redirect_stdout(io.StringIO()) as stream:
            exec(code, variables)
        printed = "".join(line.rstrip() + "\n" for line in stream.getvalue().splitlines())
        figures, images = [plt.figure(number) for number in plt.get_fignums()], _images(page, match)
        if images and len(images) != len(figures):
            raise ValueError(
                f"{page}:{lines_before + 1} draws {len(figures)} figures, but {len(images)} images follow it."
            )
        pictures = dict(zip(images, figures, strict=False))
        yield Example(lines_before + 1, printed, match["output"], match.span("output"), pictures)


def _images(page: Path, match: re.Match[str]) -> list[Path]:
    return [page.parent / target for target in re.findall(r"\]\(([^)]+)\)\n", match["images"])]
