"""What the site needs beyond mkdocs.yml: hooks of MkDocs, and an extension of Griffe, which reads docstrings."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parent.parent


def on_config(config: MkDocsConfig) -> None:
    """Take the pages from the folder of mkdocs.yml, which MkDocs does not accept in that file."""
    config.docs_dir = str(DOCS)


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Make the README the home page."""
    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


class Examples(griffe.Extension):
    """Show an "Example:" section as a console session. Griffe does so only under the heading "Examples:"."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)
