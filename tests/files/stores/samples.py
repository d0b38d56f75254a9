"""For each store: how its own library writes a volume with metadata, and reads both again."""

from collections.abc import Callable
from typing import NamedTuple

import h5py
import mrcfile
import numpy as np
import pydicom
import zarr
from pydicom import uid


class Sample(NamedTuple):
    name: str
    save: Callable
    load: Callable
    options: dict


def save_zarr(path, volume, **options):
    options = {"chunks": (8, 16, 16), "attributes": {"unit": "µm"}} | options
    zarr.create_array(path, shape=volume.shape, dtype=volume.dtype, **options)[:] = volume


def load_zarr(path):
    array = zarr.open_array(path, mode="r")
    return array[:], array.metadata.to_dict()


def halved(volume):
    depth, height, width = volume.shape[-3:]
    even = volume[..., : height // 2 * 2, : width // 2 * 2]
    boxes = even.reshape(*volume.shape[:-3], depth, height // 2, 2, width // 2, 2)
    return boxes.mean((-3, -1))


def save_ome(path, volume, axes="zyx", zarr_format=3, smaller=lambda x: halved(x).round()):
    kinds = {"t": "time", "c": "channel"}
    scales = {
        "axes": [{"name": name, "type": kinds.get(name, "space")} for name in axes],
        "datasets": [
            {
                "path": str(level),
                "coordinateTransformations": [
                    {"type": "scale", "scale": [1.0] * (len(axes) - 2) + [0.5 * 2**level] * 2}
                ],
            }
            for level in range(3)
        ],
    }

    def attributes(**own):
        return {"ome": own | {"version": "0.5"}} if zarr_format == 3 else own

    root = zarr.create_group(
        path, zarr_format=zarr_format, attributes=attributes(multiscales=[scales])
    )
    labels = root.create_group("labels", attributes=attributes(labels=["cells"]))
    marks = attributes(multiscales=[scales], **{"image-label": {}})
    for group in (root, labels.create_group("cells", attributes=marks)):
        values = volume
        for level in "012":
            chunks = (1,) * (volume.ndim - 3) + (8, 16, 16)
            group.create_array(level, data=values.astype(volume.dtype), chunks=chunks)
            values = smaller(values)


def load_ome(path):
    root = zarr.open_group(path, mode="r")
    members = {name: node.metadata.to_dict() for name, node in root.members(max_depth=None)}
    return root["0"][:], (root.attrs.asdict(), members, root["labels/cells/0"][:].tobytes())


def save_hdf5(path, volume, **options):
    with h5py.File(path, "w", userblock_size=0) as file:
        file.attrs["instrument"] = "a microscope"
        file["other/dark"] = volume[0]
        file["names"] = ["a", "b"]
        file["link"] = h5py.SoftLink("/scan/raw")
        options = {"chunks": (8, 16, 16), "compression": "gzip"} | options
        raw = file.create_dataset("scan/raw", data=volume, **options)
        raw.attrs.update({"element_size_um": [2.0, 0.5, 0.5], "dark": file["other/dark"].ref})


def load_hdf5(path):
    with h5py.File(path) as file:
        raw = file["link"]
        rest = (dict(file.attrs), file[raw.attrs["dark"]][:].tobytes(), file["names"][:].tolist())
        return raw[:], (*rest, raw.attrs["element_size_um"].tolist(), raw.chunks, raw.compression)


def save_mrc(path, volume):
    with mrcfile.new(path, volume, compression="gzip" if path.suffix == ".gz" else None) as file:
        file.voxel_size = (1.5, 1.5, 3.0)
        file.header.origin = (10, 20, 30)
        file.set_extended_header(np.arange(40, dtype="u1"))
        file.header.exttyp = b"SERI"


def load_mrc(path):
    with mrcfile.open(path) as file:
        names = set(file.header.dtype.names) - {"dmin", "dmax", "dmean", "rms"}
        header = {name: file.header[name].tobytes() for name in names}
        return file.data.copy(), (header, file.extended_header.tobytes())


def dicom_slice(pixels, number, **tags):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = uid.CTImageStorage, f"2.25.1{number}"
    dataset.StudyInstanceUID, dataset.SeriesInstanceUID = "2.25.2", "2.25.3"
    dataset.PatientID, dataset.Modality = "phantom", "CT"
    dataset.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
    dataset.ImageOrientationPatient, dataset.PixelSpacing = [0, 1, 0, 0, 0, 1], [0.5, 0.5]
    dataset.ImagePositionPatient = [2.0 * number - 9, 3, 4]
    dataset.private_block(0x0009, "a maker", create=True).add_new(1, "LO", "a secret")
    dataset.set_pixel_data(pixels, "MONOCHROME2", 8 * pixels.itemsize, generate_instance_uid=False)
    dataset.update(tags)
    return dataset


def save_series(folder, datasets):
    """Under names that are in no order, and have no suffix."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, dataset in zip(
        np.random.default_rng(0).permutation(len(datasets)), datasets, strict=True
    ):
        dataset.save_as(folder / f"IM{name}", enforce_file_format=True)


def save_dicom(path, volume):
    save_series(path, [dicom_slice(pixels, number) for number, pixels in enumerate(volume)])


def series_in(folder):
    datasets = map(pydicom.dcmread, folder.glob("IM*"))
    return sorted(
        datasets, key=lambda each: (each.get("EchoNumbers", 0), each.ImagePositionPatient[0])
    )


def load_dicom(path):
    series = series_in(path)
    derived = ("SOPInstanceUID", "SeriesInstanceUID", "ImageType", "SourceImageSequence")
    derived += ("DerivationDescription", "SeriesDescription", "PixelData")
    tags = [[element for element in each if element.keyword not in derived] for each in series]
    return np.stack([each.pixel_array for each in series]), tags


VOLUME = {"spatial_dims": 3}
SAMPLES = {
    "zarr 2": Sample("a.zarr", lambda *both: save_zarr(*both, zarr_format=2), load_zarr, VOLUME),
    "zarr 3": Sample("a.zarr", save_zarr, load_zarr, VOLUME),
    "shards": Sample(
        "a.zarr", lambda *both: save_zarr(*both, shards=(16, 32, 32)), load_zarr, VOLUME
    ),
    "ome 0.4": Sample("a.ome.zarr", lambda *both: save_ome(*both, zarr_format=2), load_ome, {}),
    "ome 0.5": Sample("a.ome.zarr", save_ome, load_ome, {}),
    "hdf5": Sample("a.h5", save_hdf5, load_hdf5, VOLUME | {"datasets": "scan/raw"}),
    "mrc": Sample("a.mrc", save_mrc, load_mrc, {}),
    "mrc.gz": Sample("a.mrc.gz", save_mrc, load_mrc, {}),
    "dicom": Sample("series", save_dicom, load_dicom, {}),
}
