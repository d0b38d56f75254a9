"""Wherever a real disk fills, the input is whole, and the output is whole or absent."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("large", [{}, {"LARGE": "8000"}], ids=["in memory", "paged"])
def test_every_format_at_every_amount_of_free_space(tmp_path, large):
    from files.on_a_small_disk import WRITERS

    mount = f'mount -t tmpfs -o size=3m none {tmp_path} && exec "$@"'
    on_small_disk = ["unshare", "-rm", "sh", "-c", mount, "sh"]
    if not shutil.which("unshare") or subprocess.run([*on_small_disk, "true"]).returncode:
        pytest.skip("a small disk can't be mounted here")
    command = [*on_small_disk, sys.executable, "-m", "files.on_a_small_disk", tmp_path]
    paths = os.pathsep.join([str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")])
    variables = os.environ | large | {"PYTHONPATH": paths}
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-300:] + done.stderr[-3000:]
    assert "Traceback" not in done.stderr
    counts = [line.split() for line in done.stdout.splitlines()]
    assert {name for name, failures in counts if int(failures) > 0} == set(WRITERS)
