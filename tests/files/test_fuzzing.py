"""A short run of tools/fuzz_files.py."""

import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory through /proc")
def test_damaged_files_are_refused_or_give_sound_outputs(tmp_path):
    words = [sys.executable, ROOT / "tools/fuzz_files.py", "--cases", "150"]
    done = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
