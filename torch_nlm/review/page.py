"""Writing the entries as one HTML page, which needs no server and no network."""

import base64
import hashlib
from collections.abc import Iterator
from pathlib import Path

from ..core import display
from ..core.display import Array
from ..core.text import as_html
from .entries import IN_FULL, WITH_PICTURES, Entry, View

START = '<!doctype html>\n<html lang="en" data-generator="torch-nlm review">\n'

_STYLE = Path(__file__).with_suffix(".css").read_text(encoding="utf-8")
_SCRIPT = """addEventListener("input", ({target}) => {
  target.parentNode.style.setProperty("--at", `${target.value}%`);
});"""
# A crop is enlarged by a whole factor, to at most this many pixels.
_WIDEST, _WIDEST_SMALL = 448, 240
_MOST_MISSING = 50


def html(title: str, entries: list[Entry], missing: list[Path]) -> str:
    """`missing` lists the inputs that have no output."""
    policy = f"default-src 'none'; img-src data:; style-src {_hash(_STYLE)}; "
    policy += f"script-src {_hash(_SCRIPT)}"
    lines = [
        '<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{as_html(title)}</title><style>{_STYLE}</style><script>{_SCRIPT}</script>",
        f"<h1>{as_html(title)}</h1>",
        *_introduction(entries, missing),
        *(_article(rank, entry) for rank, entry in enumerate(entries, 1)),
    ]
    return START + "\n".join(lines) + "\n</html>\n"


def summary(entries: list[Entry], missing: list[Path]) -> str:
    suspect = sum(bool(entry.reasons) for entry in entries)
    counts = [f"{len(entries)} compared", f"{suspect} deserve{'s' * (suspect == 1)} a look"]
    return ", ".join(counts + [f"{len(missing)} without an output"] * bool(missing))


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def _introduction(entries: list[Entry], missing: list[Path]) -> Iterator[str]:
    yield (
        f"<p>{summary(entries, missing)}. The most suspect results come first, each with its worst "
        "region. Drag a slider to compare. What was removed should look like noise: if you can "
        "make out the scene in it, that much of the scene was lost.</p>"
    )
    if len(entries) > IN_FULL:
        beyond = f", and after {WITH_PICTURES:,} there are none" * (len(entries) > WITH_PICTURES)
        yield (
            f'<p class="note">After the first {IN_FULL}, the crops are smaller and are compressed '
            f"as JPEG{beyond}.</p>"
        )
    if missing:
        names = [f"<li>{as_html(str(path))}</li>" for path in missing[:_MOST_MISSING]]
        names += ["<li>and others</li>"] * (len(missing) > _MOST_MISSING)
        yield f"<details><summary>Without an output</summary><ul>{''.join(names)}</ul></details>"


def _article(rank: int, entry: Entry) -> str:
    plain = "It is unchanged." if entry.is_unchanged else "No sign of harm was found."
    reasons = "".join(f"<li>{as_html(reason)}</li>" for reason in entry.reasons or [plain])
    views = "".join(_view(view, is_full=rank <= IN_FULL) for view in entry.views)
    return (
        f'<article class="{"suspect" if entry.reasons else "plain"}">'
        f"<h2>{rank}. {as_html(str(entry.output))}</h2>"
        f'<p class="note">from {as_html(str(entry.source))}</p><ul>{reasons}</ul>{views}</article>'
    )


def _view(view: View, *, is_full: bool) -> str:
    (height, width), (rows, columns) = view.crops[0].shape[:2], view.region
    zoom = max((_WIDEST if is_full else _WIDEST_SMALL) // max(height, width), 1)
    format = "png" if is_full else "jpeg"
    names = "before", "after", "removed"
    before, after, removed = (
        _image(crop, format, zoom, name) for crop, name in zip(view.crops, names, strict=True)
    )
    where = f"rows {rows.start} to {rows.start + height - 1}, "
    where += f"columns {columns.start} to {columns.start + width - 1}"
    overview = ""
    if view.overview is not None:
        box = f'<rect x="{columns.start}" y="{rows.start}" width="{width}" height="{height}"/>'
        overview = (
            f'<figure><div class="stack">{_image(view.overview, "jpeg", 1, "overview")}'
            f'<svg viewBox="0 0 {view.size[1]} {view.size[0]}">{box}</svg></div></figure>'
        )
    return (
        f'<p class="note">{as_html(", ".join(filter(None, [view.label, where])))}</p>'
        f'<div class="view"><figure><div class="stack">{after}<div class="over">{before}</div>'
        '<div class="divider"></div></div><input type="range" aria-label="Before and after">'
        '<figcaption class="ends"><span>Before</span><span>After</span></figcaption></figure>'
        f"<figure>{removed}<figcaption>Removed, from -{view.limit:.3g} to {view.limit:.3g}"
        f"</figcaption></figure>{overview}</div>"
    )


def _image(pixels: Array, format: str, zoom: int, name: str) -> str:
    content = base64.b64encode(display.encoded(pixels, format)).decode()
    size = f'width="{zoom * pixels.shape[1]}" height="{zoom * pixels.shape[0]}"'
    return f'<img alt="{name}" {size} loading="lazy" src="data:image/{format};base64,{content}">'
