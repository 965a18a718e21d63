import gzip
import json
import struct

import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile

from napari_pesc import InputError, io

PIXELS = np.random.default_rng(0).integers(0, 60000, (8, 40, 50)).astype("u2")


def page_by_page(path):
    with tifffile.TiffWriter(path) as tiff:
        for plane in PIXELS:
            tiff.write(plane, metadata=None)


WRITERS = {
    "pages.tif": page_by_page,
    "shaped.tif": lambda path: tifffile.imwrite(path, PIXELS),
    "imagej.tif": lambda path: tifffile.imwrite(path, PIXELS, imagej=True),
    "a.ome.tif": lambda path: tifffile.imwrite(path, PIXELS),
    "lzw.ome.tif": lambda path: tifffile.imwrite(path, PIXELS, compression="lzw"),
    "a.png": lambda path: path.write_bytes(imagecodecs.png_encode(PIXELS[0])),
    "a.npy": lambda path: np.save(path, PIXELS),
    "a.nii": nibabel.Nifti1Image(PIXELS, np.eye(4)).to_filename,
    "a.nii.gz": nibabel.Nifti1Image(PIXELS, np.eye(4)).to_filename,
}


@pytest.mark.parametrize("share", [0, 0.001, 0.3, 0.5, 0.9])
@pytest.mark.parametrize("name", [*WRITERS, "a.dcm"])
def test_a_truncated_file_is_an_error_that_names_it(tmp_path, dicom, name, share):
    path = tmp_path / name
    WRITERS.get(name, lambda path: dicom(path, PIXELS[0]))(path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        io.read(path)


@pytest.mark.parametrize(
    "name", ["nikon_zstack.nd2", "leica_xz.lif", "zeiss_tczyx.czi", "imagej_zcyx.tif"]
)
@pytest.mark.parametrize("share", [0.01, 0.6])
def test_a_truncated_instrument_file(tmp_path, data, name, share):
    whole = (data / "formats" / name).read_bytes()
    (tmp_path / name).write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=name):
        [np.asarray(image.data) for image in io.read_series(tmp_path / name)]


def absurd_tiff(path, **options):
    tifffile.imwrite(path, PIXELS[0], metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            tiff.pages[0].tags[tag].overwrite(1_000_000)


def absurd_ome(path):
    tifffile.imwrite(path, PIXELS, metadata={"axes": "ZYX"})
    tifffile.tiffcomment(
        path, tifffile.tiffcomment(path).replace('SizeT="1"', 'SizeT="900000000"').encode()
    )


def absurd_imagej(path):
    description = "ImageJ=1.53\nimages=900000000\nslices=900000000\n"
    tifffile.imwrite(path, PIXELS, description=description, metadata=None)


def absurd_nifti(path):
    raw = bytearray(nibabel.Nifti1Image(PIXELS, np.eye(4)).to_bytes())
    raw[42:48] = struct.pack("<3h", 20000, 20000, 20000)
    path.write_bytes(gzip.compress(raw) if path.suffix == ".gz" else raw)


def absurd_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**5,) * 2}
        np.lib.format.write_array_header_1_0(file, header)


def absurd_zarr(path):
    io.write(path, io.Image(PIXELS, "ZYX"))
    document = json.loads((path / "0/zarr.json").read_text())
    (path / "0/zarr.json").write_text(json.dumps(document | {"shape": [10**6] * 3}))


ABSURD = {
    "a.tif": absurd_tiff,
    "zip.tif": lambda path: absurd_tiff(path, compression="zlib"),
    "a.ome.tif": absurd_ome,
    "imagej.tif": absurd_imagej,
    "a.nii": absurd_nifti,
    "a.nii.gz": absurd_nifti,
    "a.npy": absurd_npy,
    "a.zarr": absurd_zarr,
}


@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_size_is_refused_from_the_header(tmp_path, name):
    ABSURD[name](tmp_path / name)
    with pytest.raises(InputError, match=name):
        io.read_series(tmp_path / name)


@pytest.mark.parametrize("tags", [{"Rows": 65000, "Columns": 65000}, {"NumberOfFrames": 10**9}])
def test_an_absurd_dicom_size(tmp_path, dicom, tags):
    with pytest.raises(InputError, match="header claims"):
        io.read_series(dicom(tmp_path / "a.dcm", PIXELS[0], **tags))


def test_a_damaged_chunk_is_an_error_and_not_a_gap(tmp_path):
    path = io.write(tmp_path / "a.zarr", io.Image(PIXELS, "ZYX"))
    chunk = path / "0/c/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(InputError, match=r"a\.zarr"):
        io.read(path)


def test_pickled_objects_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}], object))
    with pytest.raises(InputError, match=r"a\.npy"):
        io.read(tmp_path / "a.npy")
