"""The report's tables, kept as a file that any process can add a line to."""

import json

FAILED = "FAILED"
# The tables that the manual needs come last, where the end of a long output shows them.
LAST = ("Steps", "Machine", "Floors", "Peers", "Times")


class Results:
    def __init__(self, path):
        self.path = path

    def record(self, table, row, cells):
        """Add cells to a row, or replace them. A cell that starts with FAILED fails the report."""
        with open(self.path, "a") as file:
            file.write(json.dumps({"table": table, "row": row, "cells": cells}) + "\n")

    def tables(self):
        tables = {}
        for entry in map(json.loads, self.path.read_text().splitlines()):
            rows = tables.setdefault(entry["table"], {})
            rows.setdefault(entry["row"], {}).update(entry["cells"])
        order = [name for name in tables if name not in LAST] + list(LAST)
        return {name: tables[name] for name in order if name in tables}

    def has_failures(self):
        rows = (row for table in self.tables().values() for row in table.values())
        return any(str(cell).startswith(FAILED) for row in rows for cell in row.values())

    def as_markdown(self):
        lines = []
        for name, rows in self.tables().items():
            columns = list(dict.fromkeys(column for row in rows.values() for column in row))
            lines += [_line([name, *columns]), "|---" * (1 + len(columns)) + "|"]
            lines += [_line([key, *(row.get(c, "") for c in columns)]) for key, row in rows.items()]
            lines.append("")
        return "\n".join(lines)


def _line(cells):
    return "| " + " | ".join(map(_text, cells)) + " |"


def _text(cell):
    if isinstance(cell, float):
        return f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
    return " ".join(str(cell).split()).replace("|", "\\|")
