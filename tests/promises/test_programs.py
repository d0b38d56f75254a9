"""Programs that were written for the current release keep working."""

import json

from promises import surface
from promises.stored import CURRENT, REMOVED
from support import ROOT

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def read_json(path):
    return json.loads(path.read_text())


def test_every_call_still_binds_alike():
    current = surface.signatures()
    for name, released in read_json(CURRENT / "signatures.json").items():
        now, released = current[name], [each for each in released if each[0] not in REMOVED]
        # Every old call passes a parameter that was required, so a new default can't affect it.
        required = {keyword for keyword, _, default in released if default is None}
        now = [[key, kind, None if key in required else default] for key, kind, default in now]
        positional = [parameter for parameter in released if parameter[1] in POSITIONAL]
        assert now[: len(positional)] == positional, name
        assert [parameter for parameter in released if parameter not in now] == [], name
        added = [parameter for parameter in now if parameter not in released]
        assert [keyword for keyword, _, default in added if default is None] == [], name


def test_every_flag_still_means_the_same():
    current, released = surface.flags(), read_json(CURRENT / "flags.json")
    released = {flag: then for flag, then in released.items() if flag.split()[-1] not in REMOVED}
    for flag, then in released.items():
        now = current[flag]
        assert set(then.pop("choices") or ()) <= set(now.pop("choices") or ()), flag
        assert now == then, flag
    commands = {flag.split()[0] for flag in released}
    added = [flag for flag in current.keys() - released.keys() if flag.split()[0] in commands]
    assert [flag for flag in added if current[flag]["required"]] == []


def test_whatever_was_removed_has_an_upgrade_step():
    steps = (ROOT / "docs/changelog.md").read_text().split("You may have to change:")[1]
    assert [name for name in REMOVED if f"`{name}" not in steps.partition("\n## ")[0]] == []
