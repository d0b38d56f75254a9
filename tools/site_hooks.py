"""Makes the README the site's first page. MkDocs calls this."""

import re
from pathlib import Path

from mkdocs.structure.files import File

README = Path(__file__).resolve().parent.parent / "README.md"


def on_files(files, config):
    text = README.read_text(encoding="utf-8")
    # What lies outside docs/ isn't part of the site.
    text = re.sub(r"\[([^]]+)\]\((?!docs/|http)[^)]+\)", r"\1", text).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files
