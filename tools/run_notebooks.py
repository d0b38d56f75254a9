"""Run the notebooks, or those named, and store their outputs, with pictures as small JPEGs."""

import base64
import io
import sys
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

ROOT = Path(__file__).resolve().parent.parent
QUALITY, WIDEST = 72, 760


def as_jpeg(png):
    picture, file = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"), io.BytesIO()
    picture.thumbnail((WIDEST, WIDEST))
    picture.save(file, "JPEG", quality=QUALITY, optimize=True)
    return base64.b64encode(file.getvalue()).decode()


def main():
    for path in map(Path, sys.argv[1:]) if sys.argv[1:] else sorted(ROOT.glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        nbclient.execute(notebook, cwd=ROOT, record_timing=False, store_widget_state=False)
        for cell in notebook.cells:
            outputs = cell.get("outputs", [])
            # A widget needs a running kernel, and warnings name files.
            outputs[:] = [
                o
                for o in outputs
                if "widget" not in str(o.get("data", {}).keys()) and o.get("name") != "stderr"
            ]
            for data in (output.get("data", {}) for output in outputs):
                if "image/png" in data:
                    data["image/jpeg"] = as_jpeg(data.pop("image/png"))
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main()
