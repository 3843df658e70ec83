"""Run the examples of the README and the manual, and rewrite the outputs and pictures that the pages show.

    python docs/refresh.py [page.md ...]

To show what a new example prints, put an empty `text` block after it. To show what it draws, add an image from
`pictures/` after that. tests/test_docs.py fails when either is out of date.
"""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

import matplotlib
from tools import pages, pictures


def refresh(page: Path) -> None:
    text, pieces, end = page.read_text(encoding="utf-8"), [], 0
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for example in pages.run(page):
            if example.shown is not None:
                pieces += [text[end : example.span[0]], example.printed]
                end = example.span[1]
            elif example.printed:
                print(f"{page.name}:{example.line} prints, but no text block follows it.")
            for path, figure in example.pictures.items():
                pictures.save(figure, path)
    page.write_text("".join(pieces) + text[end:], encoding="utf-8", newline="\n")


if __name__ == "__main__":
    matplotlib.use("agg")
    for page in filter(pages.has_examples, [Path(name).resolve() for name in sys.argv[1:]] or pages.PAGES):
        start = time.process_time()
        refresh(page)
        print(f"{page.name}: {time.process_time() - start:.1f} s of CPU")
