"""ScanImage, MetaMorph and plate readers' exports, and the stage's positions."""

import struct
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from napari_pesc import io
from napari_pesc.io._source_file import source_image
from napari_pesc.io.image import part_of


def page(number):
    return np.full((6, 8), number, "u2")


def numbers(image):
    return np.asarray(image.data)[..., 0, 0].tolist()


FAST = {
    **{"hChannels.channelSave": "[1;2]", "hFastZ.enable": "true"},
    **{"hFastZ.discardFlybackFrames": "true", "hFastZ.numDiscardFlybackFrames": 1},
    **{"hStackManager.numSlices": 3, "hStackManager.framesPerSlice": "Inf"},
    **{"hStackManager.stackZStepSize": -2, "hRoiManager.scanVolumeRate": 4},
    "hRoiManager.imagingFovUm": "[-2 -3;2 -3;2 3;-2 3]",
}
SLOW = FAST | {"hChannels.channelSave": 2, "hStackManager.stackMode": "'slow'"}


def scanimage(path, settings, pages, first_frame=1):
    text = "".join(f"SI.{name} = {value}\n" for name, value in settings.items())
    with tifffile.TiffWriter(path, bigtiff=True) as file:
        for number in range(pages):
            frame = f"frameNumbers = {first_frame}\n"
            file.write(page(number), software=text, description=frame, metadata=None)
    return io.read(path)


def test_scanimages_volumes_lose_their_flyback_frames(tmp_path):
    image = scanimage(tmp_path / "a.tif", FAST, 2 * 4 * 2)
    assert (image.axes, image.spacing) == ("TZCYX", (0.25, 2, None, 1, 0.5))
    assert numbers(image) == [[[0, 1], [2, 3], [4, 5]], [[8, 9], [10, 11], [12, 13]]]


def test_a_scanimage_file_may_begin_and_end_within_a_volume(tmp_path):
    image = scanimage(tmp_path / "a.tif", FAST | {"hChannels.channelSave": 1}, 11, first_frame=7)
    assert numbers(image) == [[2, 3, 4], [6, 7, 8]]
    assert "Left out 3 frames" in image.assumed[-1]


@pytest.mark.parametrize(
    ("frames", "averaged", "pages", "axes", "expected"),
    [
        (4, 4, 3, "ZYX", [0, 1, 2]),
        (4, 2, 6, "ZTYX", [[0, 1], [2, 3], [4, 5]]),
        (1, 1, 6, "TZYX", [[0, 1, 2], [3, 4, 5]]),
        (1, 1, 2, "ZYX", [0, 1]),
    ],
)
def test_scanimages_slow_stacks(tmp_path, frames, averaged, pages, axes, expected):
    counts = {"hStackManager.framesPerSlice": frames, "hScan2D.logAverageFactor": averaged}
    image = scanimage(tmp_path / "a.tif", SLOW | counts, pages)
    assert (image.axes, numbers(image)) == (axes, expected)


def test_a_scanimage_film_is_time_whatever_stack_was_last_set_up(tmp_path):
    film = SLOW | {"hStackManager.enable": "false", "hRoiManager.scanFrameRate": 20}
    image = scanimage(tmp_path / "a.tif", film, 6)
    assert (image.axes, image.spacing[0]) == ("TYX", 0.05)


def metaseries(path, heights, calibrated="on"):
    with tifffile.TiffWriter(path) as file:
        for number, height in enumerate(heights):
            values = [
                ("spatial-calibration-state", "bool", calibrated),
                *((f"spatial-calibration-{a}", "float", 0.16) for a in "xy"),
                ("spatial-calibration-units", "string", "um"),
                *(("stage-position-x", "float", -40.5), ("stage-position-y", "float", 7)),
                *(("z-position", "float", height), ("_MagNA_", "float", 0.75)),
                ("acquisition-time-local", "time", f"20200101 10:00:{2 * number:02}.000"),
            ]
            text = "".join('<prop id="{}" type="{}" value="{}"/>'.format(*one) for one in values)
            text = f"<MetaData><PlaneInfo>{text}</PlaneInfo></MetaData>"
            file.write(page(number), software="MetaSeries", description=text, metadata=None)
    return io.read(path)


@pytest.mark.parametrize(
    ("heights", "axes", "steps"),
    [([9, 8.5, 8], "ZYX", (0.5,)), ([9, 9, 9], "TYX", (2,)), ([1, 2, 3] * 2, "TZYX", (6, 1))],
)
def test_metaseries(tmp_path, heights, axes, steps):
    image = metaseries(tmp_path / "a.tif", heights)
    assert (image.axes, image.spacing, image.assumed) == (axes, (*steps, 0.16, 0.16), ())
    assert (image.optics[0].na, image.stage_positions) == (0.75, ((-40.5, 7, heights[0], "um"),))


def test_metaseries_is_doubted_where_it_does_not_say(tmp_path):
    image = metaseries(tmp_path / "a.tif", [1, 1.1, 0.9, 1.05, 1.3], calibrated="off")
    assert image.axes_guessed
    assert image.spacing == (None,) * 3


def test_a_file_for_each_plane_takes_its_step_from_the_focus(tmp_path):
    for z in range(3):
        metaseries(tmp_path / f"cell_z{z}.tif", [10 + 0.4 * z])
    assert io.read(tmp_path).spacing == (0.4, 0.16, 0.16)


@pytest.mark.parametrize(("distance", "axes", "step"), [(-25, "ZYX", 0.25), (0, "TYX", 1.5)])
def test_stk(tmp_path, distance, axes, step):
    """One page, with the other planes' pixels behind its own, and the UIC tags."""
    pixels = np.array([page(z) for z in range(3)], "<u2").tobytes()
    size, unit = struct.pack("<2I", 13, 100), struct.pack("<I", 3) + b"um\0\0"
    planes = b"".join(struct.pack("<6i", distance, 100, *[2459000, 1500 * z] * 2) for z in range(3))
    stage = struct.pack("<H12iH", 28, *[-405, 10, 70, 10] * 3, 0)
    at = np.cumsum([8, *map(len, (pixels, size, unit, planes, stage))]).tolist()
    listed = struct.pack("<8I", 3, 1, 4, at[1], 5, at[1], 6, at[2])
    tags = [
        *((256, 4, 1, 8), (257, 4, 1, 6), (258, 3, 1, 16), (262, 3, 1, 1), (273, 4, 1, 8)),
        *((278, 4, 1, 6), (279, 4, 1, 96)),
        *((33628, 4, 4, at[5]), (33629, 5, 3, at[3]), (33631, 4, 3, at[4])),
    ]
    directory = b"".join(struct.pack("<HHII", *tag) for tag in tags)
    content = pixels + size + unit + planes + stage + listed + struct.pack("<H", len(tags))
    head = b"II*\0" + struct.pack("<I", at[5] + len(listed))
    (tmp_path / "a.stk").write_bytes(head + content + directory + bytes(4))
    image = io.read(tmp_path / "a.stk")
    assert (image.axes, image.spacing, numbers(image)) == (axes, (step, 0.13, 0.13), [0, 1, 2])
    assert image.stage_positions == ((-40.5, 7, None, "um"),)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize(
    "name",
    [
        "r02c0{w}f01p0{z}-ch{c}sk{t}fk1fl1.tiff",
        "r02c0{w}f01p0{z}-ch0{c}t0{t}.tiff",
        "plate_C0{w}_T000{t}F001L01A01Z0{z}C0{c}.tif",
    ],
)
def test_a_plates_wells_are_stacks_of_their_own(tmp_path, name, channels):
    for w, t, c, z in np.ndindex(2, 2, channels, 3):
        path = tmp_path / name.format(w=w + 1, t=t + 1, c=c + 1, z=z + 1)
        tifffile.imwrite(path, page(1000 * w + 100 * t + 10 * c + z), metadata=None)
    first, second = io.read_series(tmp_path)
    expected = np.tensordot([100, 10, 1], np.indices((2, channels, 3)), 1).squeeze()
    assert (second.axes, second.assumed) == ("TCZYX" if channels > 1 else "TZYX", ())
    assert (numbers(first), numbers(second)) == (expected.tolist(), (expected + 1000).tolist())
    assert first.name != second.name


@pytest.mark.parametrize("name", ["r02c03f01p01-ch1sk{}fk1fl1.tiff", "plate_B0{}_s1_w1.tif"])
def test_a_plate_without_depth_gets_none(tmp_path, name):
    for number in range(1, 4):
        tifffile.imwrite(tmp_path / name.format(number), page(number), metadata=None)
    assert [image.axes for image in io.read_series(tmp_path)] == ["YX"] * 3


@pytest.mark.parametrize(
    ("unit", "expected"), [("mm", (1500, -250, None, "um")), (None, (1.5, -0.25, None, None))]
)
@pytest.mark.parametrize("name", ["b.ome.tif", "b.tif", "b.ome.zarr", "b.nii"])
def test_a_stage_position_is_kept(tmp_path, name, unit, expected):
    place = {"PositionX": [1.5], "PositionY": [-0.25]}
    place |= {f"Position{a}Unit": [unit] for a in "XY" if unit}
    tifffile.imwrite(tmp_path / "a.ome.tif", page(0), metadata={"Plane": place})
    saved = io.write(tmp_path / name, io.read(tmp_path / "a.ome.tif"))
    assert io.read(saved).stage_positions == (expected,)


def test_each_position_is_saved_where_other_programs_look_for_it(tmp_path):
    ome_types = pytest.importorskip("ome_types")
    places = ((120.0, 0.0, 3.0, "um"), (124.0, 0.0, 3.5, "um"))
    image = io.Image(np.zeros((2, 3, 6, 8), "u2"), "RZYX", stage_positions=places)
    path = io.write(tmp_path / "a.ome.tif", image)
    with tifffile.TiffFile(path) as file:
        document = ome_types.from_xml(file.ome_metadata, validate=True)
    planes = [one.pixels.planes[0] for one in document.images]
    assert [(p.position_x, p.position_y, p.position_z, "um") for p in planes] == list(places)
    assert io.read(path).stage_positions == places
    assert part_of(image, "R", 1).stage_positions == places[1:]
    assert image.with_axes("TZYX").stage_positions == ()


def test_a_tile_from_another_reader_does_not_get_its_neighbours_position(tmp_path):
    tiles = [io.Image(page(n), "YX", stage_positions=((n, 0, 0, "um"),)) for n in range(2)]
    source = SimpleNamespace(path=io.write(tmp_path / "a.ome.tif", tiles), reader_plugin="other")
    layer = SimpleNamespace(source=source, metadata={}, name="a")
    assert source_image(layer, page(1)).stage_positions == ()


def test_real_files_state_their_stage_positions(data):
    pytest.importorskip("nd2")
    nikon = io.read(data / "formats/nikon_zstack.nd2", lazy=True)
    assert nikon.stage_positions[0][:2] == (49481.8, -32354.2)
    two = io.read(data / "formats/181003_multi_pos_time_course_1_MMStack.ome.tif", lazy=True)
    assert len(set(two.stage_positions)) == two.sizes["R"] == 2
