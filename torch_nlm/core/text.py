"""Text from files and users, made safe to show."""

import html
from collections.abc import Iterable


def printable(text: str) -> str:
    """Escape the characters that a terminal would obey, such as those in a file's name."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def as_html(text: str) -> str:
    return html.escape(printable(text))


def html_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    def line(tag: str, cells: Iterable[str]) -> str:
        start = f'<{tag} style="text-align: left">'
        return "<tr>" + "".join(f"{start}{as_html(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"
