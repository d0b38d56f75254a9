"""Adds the CPU library and the CUDA source to the package. Everything else is in pyproject.toml."""

import runpy
import shutil
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
NATIVE = runpy.run_path(str(ROOT / "tools/native_build.py"))


class BuildLibraries(build_ext):
    """Builds a plain shared library, which links to neither Python nor torch."""

    def run(self):
        NATIVE["build_or_explain"](self.folder(), Path(self.build_temp))
        if self.folder().parent != ROOT:  # a checkout's package finds the source beside it
            shutil.rmtree(self.folder() / "csrc", ignore_errors=True)
            for part in ("csrc/cuda", "csrc/common"):
                shutil.copytree(ROOT / part, self.folder() / part)
            shutil.copy(ROOT / "csrc/nlm.h", self.folder() / "csrc")

    def folder(self):
        return (ROOT if self.inplace or self.editable_mode else Path(self.build_lib)) / "torch_nlm"

    def get_outputs(self):
        paths = [*self.folder().glob("libnlm.*"), *self.folder().glob("csrc/**/*.*")]
        return [str(path) for path in paths]

    def get_output_mapping(self):
        return {}


class AnyPythonWheel(bdist_wheel):
    """One wheel serves every Python version on its platform."""

    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    # pip puts these in the build's environment.
    setup_requires=NATIVE["requirements"](),
    ext_modules=[Extension("torch_nlm.native", sources=[])],
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
