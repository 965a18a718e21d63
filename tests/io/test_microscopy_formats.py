import json
import pickle
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr

from napari_pesc import InputError, PescWarning, io

PIXELS = np.arange(6 * 10 * 12, dtype="u2").reshape(6, 10, 12)


def same(found, expected):
    return np.array_equal(np.asarray(found), expected)


@pytest.mark.parametrize(("unit", "factor"), [("micron", 1), ("\\u00B5m", 1), ("nm", 1e-3)])
def test_imagej_calibration(tmp_path, unit, factor):
    metadata = {"axes": "ZYX", "unit": unit, "spacing": 3}
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, imagej=True, resolution=(4, 2), metadata=metadata)
    assert io.read(tmp_path / "a.tif").spacing_um == pytest.approx(
        np.array([3, 0.5, 0.25]) * factor
    )


def test_imagej_without_a_z_step_says_so(tmp_path):
    metadata = {"axes": "ZYX", "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", PIXELS, imagej=True, resolution=(4, 4), metadata=metadata)
    assert "no Z step" in io.read(tmp_path / "a.tif").assumed[-1]


@pytest.mark.parametrize(
    ("pixels", "unit", "size"),
    [(72, "inch", None), (28, "centimeter", None), (5e4, "centimeter", 0.2)],
)
def test_a_print_resolution_is_no_calibration(tmp_path, pixels, unit, size):
    tifffile.imwrite(
        tmp_path / "a.tif", PIXELS[0], resolution=(pixels, pixels), resolutionunit=unit
    )
    assert io.read(tmp_path / "a.tif").spacing_um == (size, size)


@pytest.mark.parametrize(
    "options", [{}, {"compression": "lzw", "bigtiff": True}, {"byteorder": ">"}, {"tile": (16, 16)}]
)
def test_ome_tiff_series_units_and_partial_reads(tmp_path, options):
    path, options = tmp_path / "a.ome.tif", dict(options)
    file_options = {key: options.pop(key) for key in ("bigtiff", "byteorder") if key in options}
    metadata = {"axes": "ZYX", "PhysicalSizeX": 110, "PhysicalSizeXUnit": "nm", "PhysicalSizeZ": 2}
    with tifffile.TiffWriter(path, **file_options) as tiff:
        tiff.write(PIXELS[0], **options)
        tiff.write(PIXELS, metadata=metadata, **options)
    with pytest.warns(PescWarning, match="2 series"):
        assert io.read(path).axes == "YX"
    image = io.read(path, series=1, lazy=True)
    assert image.spacing_um == (2, None, 0.11)
    assert same(image.data, PIXELS)
    assert same(pickle.loads(pickle.dumps(image.data))[2:4, 3], PIXELS[2:4, 3])
    with pytest.raises(InputError, match="0 to 1"):
        io.read(path, series=2)


def test_a_lazy_read_touches_no_pixels(tmp_path):
    np.save(tmp_path / "a.npy", PIXELS)
    image = io.read(tmp_path / "a.npy", lazy=True)
    np.save(tmp_path / "a.npy", PIXELS + 1)
    assert same(image.data, PIXELS + 1)


def test_a_lazy_image_is_found_from_another_folder_as_by_a_worker(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sent = pickle.dumps(io.read(io.write("a.ome.zarr", io.Image(PIXELS, "ZYX")), lazy=True).data)
    monkeypatch.chdir(tmp_path.parent)
    assert same(pickle.loads(sent), PIXELS)


def test_sixteen_bit_colour_png_keeps_its_depth(tmp_path):
    colour = np.ascontiguousarray(PIXELS[:3].transpose(1, 2, 0)) * 100
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(colour))
    image = io.read(tmp_path / "a.png")
    assert image.axes == "YXS"
    assert same(image.data, colour)


def multiscale(path, version):
    group = zarr.open_group(path, mode="w", zarr_format=2 if version == "0.4" else 3)
    group.create_array("fine", shape=PIXELS.shape, dtype=PIXELS.dtype)[...] = PIXELS
    level = [
        {"type": "scale", "scale": [300, 100, 100]},
        {"type": "translation", "translation": [0, 50, 0]},
    ]
    ome = {
        "multiscales": [
            {
                "axes": [{"name": a, "type": "space", "unit": "nanometer"} for a in "zyx"],
                "datasets": [{"path": "fine", "coordinateTransformations": level}],
                "coordinateTransformations": [{"type": "scale", "scale": [1, 2, 2]}],
            }
        ]
    }
    group.attrs.update(ome if version == "0.4" else {"ome": ome | {"version": version}})


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_composes_its_transforms(tmp_path, version):
    multiscale(tmp_path / "a.zarr", version)
    image = io.read(tmp_path / "a.zarr")
    assert image.spacing_um == pytest.approx((0.3, 0.2, 0.2))
    assert image.origin == pytest.approx((0, 0.1, 0))
    assert same(image.data, PIXELS)


def test_the_fields_of_a_plate_are_series(tmp_path):
    plate = zarr.open_group(tmp_path / "p.zarr", mode="w", zarr_format=2)
    plate.attrs["plate"] = {"wells": [{"path": "A/1"}]}
    plate.create_group("A/1").attrs["well"] = {"images": [{"path": "0"}, {"path": "1"}]}
    for field in "01":
        multiscale(tmp_path / "p.zarr/A/1" / field, "0.4")
    assert [image.name for image in io.read_series(tmp_path / "p.zarr")] == ["A/1/0", "A/1/1"]


def test_a_missing_level_is_an_error(tmp_path):
    multiscale(tmp_path / "a.zarr", "0.5")
    (tmp_path / "a.zarr/fine").rename(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="'fine' is not in it"):
        io.read(tmp_path / "a.zarr")


def test_a_record_of_a_newer_version_is_not_guessed_at(tmp_path, stack):
    path = io.write(tmp_path / "a.ome.zarr", stack)
    document = json.loads((path / "zarr.json").read_text())
    document["attributes"]["napari-pesc"]["version"] += 1
    (path / "zarr.json").write_text(json.dumps(document))
    image = io.read(path)
    assert (image.provenance, image.spacing[-1]) == ({}, 0.12)
    assert "newer" in image.assumed[0]


def test_czi_scenes_and_colour(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    rgb = np.random.default_rng(0).integers(0, 255, (2, 2, 10, 12, 3), "u1")
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, z in np.ndindex(2, 2):
            bgr = np.ascontiguousarray(rgb[scene, z, ..., ::-1])
            file.write(bgr, location=(100 * scene, 7), plane={"Z": z}, scene=scene)
        file.write_metadata(scale_x=2e-7, scale_y=2e-7, scale_z=1e-6)
    image = io.read(tmp_path / "a.czi", series=1, lazy=True)
    assert (image.axes, image.spacing_um[:3]) == ("ZYXS", pytest.approx((1, 0.2, 0.2)))
    assert same(image.data, rgb[1])
    assert same(image.data[1, 3:8], rgb[1, 1, 3:8])


@pytest.mark.parametrize(
    ("extra", "library"),
    [("nd2", "nd2"), ("lif", "liffile"), ("czi", "pylibCZIrw"), ("dv", "mrc"), ("ims", "h5py")],
)
def test_a_missing_extra_is_named(tmp_path, monkeypatch, extra, library):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"napari_pesc.io._formats.{extra}", raising=False)
    (tmp_path / f"a.{extra}").write_bytes(b"x")
    with pytest.raises(InputError, match=rf"napari-pesc\[{extra}\]"):
        io.read(tmp_path / f"a.{extra}")


def test_czi_scenes_keep_their_own_depth_and_unsaved_planes_are_not_zeros(tmp_path):
    czi = pytest.importorskip("pylibCZIrw.czi")
    planes = {0: [(0, 0), (0, 1), (0, 2)], 1: [(0, 0), (0, 1)], 2: [(0, 0), (0, 1), (1, 0)]}
    with czi.create_czi(str(tmp_path / "a.czi")) as file:
        for scene, places in planes.items():
            for c, z in places:
                where = {"location": (100 * scene, 0), "plane": {"C": c, "Z": z}, "scene": scene}
                file.write(PIXELS[z, ..., None], **where)
    deep, shallow, holed = io.read_series(tmp_path / "a.czi")
    assert same(deep.data, PIXELS[:3])
    assert same(shallow.data, PIXELS[:2])
    assert np.isnan(np.asarray(holed.data)).all((2, 3)).tolist() == [[False, False], [False, True]]


def test_czi_time_stamps_come_from_the_attachment(data):
    from napari_pesc.io._formats.czi import _time_stamps

    found = _time_stamps(data / "formats/zeiss_tczyx.czi")
    assert found == pytest.approx([360.4196148, 420.3980454, 480.4104779])  # as czifile reads them


def test_each_nd2_channel_has_its_own_laser_and_the_lamp_is_marked(data):
    image = io.read(data / "formats/nikon_multichannel.nd2", lazy=True)
    assert [optics.excitation for optics in image.optics] == [None, 0.405, 0.488, 0.561]
    assert (image.transmitted, image.channel_colors[1]) == ((True, False, False, False), "#0033ff")


def test_deltavision(tmp_path):
    mrc = pytest.importorskip("mrc")
    path, pixels = tmp_path / "a.dv", PIXELS.reshape(3, 2, 10, 12)
    header = {"d": (0.08, 0.08, 0.2), "wave": (435, 525, 0, 0, 0), "LensNum": 10612}
    mrc.save(pixels, str(path), zAxisOrder="zw", metadata=header)
    image = io.read(path)
    assert (image.axes, image.spacing_um) == ("ZCYX", (0.2, None, 0.08, 0.08))
    assert [(o.na, o.wavelength) for o in image.optics] == [(1.42, 0.435), (1.42, 0.525)]
    assert same(image.data, pixels)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match=r"a\.dv"):
        io.read(path)


def test_imaris_is_read_without_its_padding(tmp_path):
    h5py = pytest.importorskip("h5py")

    def describe(group, **attributes):
        for name, value in attributes.items():
            group.attrs[name] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(tmp_path / "a.ims", "w") as file:
        for c in range(2):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint 0/Channel {c}")
            group["Data"] = np.pad(PIXELS + c, [(0, 2), (0, 6), (0, 4)])
            describe(group, ImageSizeZ=6, ImageSizeY=10, ImageSizeX=12)
            about = file.create_group(f"DataSetInfo/Channel {c}")
            describe(about, Name=f"µ{c}", Color=f"{c} 1.000 0", LSMEmissionWavelength="500-550 nm")
        extents = {"ExtMin0": -600, "ExtMax0": 600, "ExtMax1": 1000, "ExtMax2": 1800}
        describe(
            file.create_group("DataSetInfo/Image"), Unit="nm", NumericalAperture=1.3, **extents
        )
    image = io.read(tmp_path / "a.ims")
    assert same(image.data, [PIXELS, PIXELS + 1])
    assert image.spacing_um[1:] == pytest.approx((0.3, 0.1, 0.1))
    assert (image.channel_names, image.channel_colors) == (("µ0", "µ1"), ("#00ff00", "#ffff00"))
    assert (image.optics[1].na, image.optics[1].wavelength) == (1.3, 0.525)


def test_a_czi_that_was_already_deconvolved_says_so(data):
    pytest.importorskip("pylibCZIrw")
    for name, expected in ("zeiss_tczyx.czi", True), ("zeiss_yx.czi", False):
        notes = io.read(data / "formats" / name, lazy=True).assumed
        assert any("already deconvolved" in note for note in notes) == expected
