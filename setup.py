"""Adds the native libraries to the package. Everything else is in pyproject.toml."""

import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent


class BuildLibraries(build_ext):
    """Builds plain shared libraries, which link to neither Python nor torch."""

    def run(self):
        build = runpy.run_path(str(ROOT / "tools/native_build.py"))["build_or_explain"]
        for kind in ("cpu", "cuda"):
            build(kind, self.folder())

    def folder(self):
        return (ROOT if self.inplace or self.editable_mode else Path(self.build_lib)) / "torch_nlm"

    def get_outputs(self):
        return [str(path) for path in self.folder().glob("libnlm.*")]

    def get_output_mapping(self):
        return {}


class AnyPythonWheel(bdist_wheel):
    """One wheel serves every Python version on its platform."""

    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[Extension("torch_nlm.native", sources=[])],
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
