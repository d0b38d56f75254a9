"""Adds the README and the notebooks to the site. MkDocs calls this."""

import base64
import re
import textwrap
from pathlib import Path

import nbformat
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent


def on_files(files, config):
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    text = re.sub(r"\]\((notebooks/\w+)\.ipynb\)", r"](\1.md)", text).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        for name, content in files_of(path):
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def files_of(path):
    """Yield a notebook's stored pictures, and then its page, each with its name."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        is_code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/jpeg" in data:
                name = f"{path.stem}_{len(parts)}.jpg"
                yield name, base64.b64decode(data["image/jpeg"])
                parts.append(f"![The output of the code above]({name})")
            else:
                parts.append(data.get("text/html") or textwrap.indent(data["text/plain"], "    "))
    yield f"{path.stem}.md", "\n\n".join(parts)
