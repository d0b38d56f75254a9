"""A test, or a file of tests, is skipped if it needs one of these packages and that is missing.

A machine with a GPU often has little besides torch, and no network to fetch the rest from.
"""

import importlib.util

import pytest

MAY_BE_MISSING = {
    *("imagecodecs", "tifffile", "nibabel", "av", "h5py", "zarr", "mrcfile", "pydicom", "tqdm"),
    *("dask", "distributed", "kornia", "deepinv", "cv2", "matplotlib", "ipywidgets", "nbclient"),
    *("numcodecs", "onnx", "onnxscript", "onnxruntime", "xarray", "playwright"),
    *("lightning", "monai", "albumentations", "datasets"),
}


def missing_package(error):
    """Return the name of the missing package that caused an exception, if one did."""
    while error is not None:
        if isinstance(error, ModuleNotFoundError):
            name = (error.name or "").partition(".")[0]
            if name in MAY_BE_MISSING and importlib.util.find_spec(name) is None:
                return name
        error = error.__cause__ or error.__context__
    return None


def skipping_if_missing():
    try:
        return (yield)
    except Exception as error:
        if name := missing_package(error):
            pytest.skip(f"{name} is not installed")
        raise


class Module(pytest.Module):
    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            if name := missing_package(error):
                pytest.skip(f"{name} is not installed", allow_module_level=True)
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return Module.from_parent(parent, path=module_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    return (yield from skipping_if_missing())


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    return (yield from skipping_if_missing())
