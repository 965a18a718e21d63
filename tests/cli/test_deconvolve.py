import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import tifffile

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.cli import main

QUICK = {"max_iterations": 3}
LENS = {"na": 0.8, "immersion_index": 1.0, "modality": "widefield"}

# These tests are of the plumbing, and their scenes are not blurred.
pytestmark = pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """run("IN -o OUT ...") gives the exit status and what was said."""

    def run(line, command="deconvolve --max-iterations 3"):
        status = main([*command.split(), *line.split()])
        said = capsys.readouterr()
        return status, said.out + said.err

    return run


def scene(shape, seed=0):
    rng = np.random.default_rng(seed)
    blocks = np.kron(rng.random([-(-n // 4) for n in shape]), np.ones([4] * len(shape)))
    return rng.poisson(100 + 400 * blocks[tuple(map(slice, shape))]).astype("u2")


def save(name, axes="YX", shape=(24, 28), seed=0, step=None, **fields):
    steps = [step and step * (3 if a == "Z" else 1) if a in "ZYX" else None for a in axes]
    image = io.Image(scene(shape, seed), axes, steps, ["um"] * len(axes), **fields)
    io.write(name, image, overwrite=True)
    return image


def restored(name):
    return io.read(name).data


@pytest.mark.parametrize(
    ("axes", "sigma", "widths"),
    [
        ("ZYX", "1", (1, 1, 1)),
        ("TYX", "1", (1, 1)),
        ("ZYX", "1.5,1", (1.5, 1)),
        ("ZYX", "0,1.5,1", (1.5, 1)),
        ("ZYX", "0.5 1.5 1", (0.5, 1.5, 1)),
    ],
)
def test_sigma_acts_on_space_and_gives_the_librarys_result(run, axes, sigma, widths):
    image = save("a.tif", axes, (6, 24, 28))
    assert run(f"--sigma {sigma} a.tif -o b.tif")[0] == 0
    expected = pesc.deconvolve(image.data, pesc.psf.gaussian(widths), axes=axes, **QUICK)
    assert np.array_equal(restored("b.tif"), expected.image)


def test_every_option_reaches_the_library_and_the_provenance(run):
    image = save("a.tif", "CYX", (2, 24, 28))
    status, _ = run(
        "a.tif -o b.tif --sigma 1 --strength 2 --boundary periodic --offset 90,95 --cost tv "
        "--noise camera:1,2,90 --noise 12 --no-nonnegative --workers 1 --method pesc"
    )
    noise = [pesc.CameraNoise(1, 2, 90), 12]
    options = {"strength": 2, "boundary": "periodic", "offset": (90, 95), "cost": "tv"}
    options |= {"noise": noise, "nonnegative": False, "axes": "CYX", "workers": 1}
    expected = pesc.deconvolve(image.data, pesc.psf.gaussian((1, 1)), **options, **QUICK)
    result = io.read("b.tif")
    assert status == 0
    assert np.array_equal(result.data, expected.image)
    assert result.provenance["settings"] == expected.settings | {"psf_axes": "YX"}
    assert result.provenance["source"]["name"] == "a.tif"
    assert result.provenance["package_version"] == pesc.__version__


@pytest.mark.parametrize("extra", ["", "--memory 1GB"])
def test_a_psf_that_is_much_too_wide_is_warned_of(run, extra):
    truth = np.kron(np.random.default_rng(0).random((12, 12)), np.ones((8, 8))) + 0.2
    np.save("a.npy", pesc.simulate(truth, pesc.psf.gaussian((1, 1)), bsnr=30, rng=0).image)
    assert "structure" not in run(f"a.npy -o b.tif --sigma 1 {extra}", "deconvolve")[1]
    assert "structure" in run(f"a.npy -o c.tif --sigma 3 {extra}", "deconvolve")[1]


def test_a_guess_is_said_and_can_be_changed(run):
    np.save("a.npy", scene((6, 24, 28)))
    assert "assumed ZYX" in run("a.npy -o b.tif --sigma 1")[1]
    assert "assumed" not in run("a.npy -o c.tif --sigma 1 --axes TYX --spacing 90 --unit nm")[1]
    result = io.read("c.tif")
    assert (result.axes, result.spacing_um) == ("TYX", (None, 0.09, 0.09))


def test_psf_auto_gives_each_channel_its_own(run):
    optics = [pesc.psf.Optics(wavelength=w, **LENS) for w in (0.45, 0.65)]
    image = save("a.tif", "CYX", (2, 48, 48), step=0.13, optics=optics)
    status, said = run("a.tif -o b.tif --psf auto --no-fit")
    kernels = [pesc.psf.from_optics(entry, (0.13, 0.13)) for entry in optics]
    assert (status, "channel 1: widefield, NA 0.8" in said) == (0, True)
    expected = pesc.deconvolve(image.data, kernels, axes="CYX", **QUICK)
    assert np.array_equal(restored("b.tif"), expected.image)


def test_psf_auto_names_all_that_is_missing_and_takes_it(run):
    optics = [pesc.psf.Optics(), pesc.psf.Optics(wavelength=0.6)]
    save("a.tif", "CZYX", (2, 6, 24, 28), optics=optics)
    status, said = run("a.tif -o b.tif --psf auto --no-fit")
    assert status == 1
    for words in (
        "--spacing",
        "--na",
        "wavelength of channel 0 (--wavelength)",
        "--immersion-index",
    ):
        assert words in said
    given = "--spacing 0.5,0.15,0.15 --na 0.8 --wavelength 0.5,0.6 --immersion-index 1"
    assert run(f"a.tif -o b.tif --psf auto --no-fit {given}")[0] == 0
    assert [entry.wavelength for entry in io.read("b.tif").optics] == [0.5, 0.6]


@pytest.mark.parametrize("output", ["b.tif", "b.zarr"])
@pytest.mark.parametrize("wavelengths", [(0.45, None, 0.65), (0.5, None, 0.5)])
def test_psf_auto_copies_a_channel_without_a_wavelength(run, wavelengths, output):
    optics = [pesc.psf.Optics(wavelength=w, **LENS) for w in wavelengths]
    image = save("a.tif", "CYX", (3, 48, 48), step=0.13, optics=optics)
    status, said = run(f"a.tif -o {output} --psf auto --no-fit -q")
    assert (status, "Channel 1 has no wavelength" in said) == (0, True)
    kernels = [pesc.psf.from_optics(entry, (0.13, 0.13)) for entry in optics[::2]]
    expected = pesc.deconvolve(image.data[::2], kernels, axes="CYX", **QUICK)
    assert np.array_equal(restored(output)[::2], expected.image)
    assert np.array_equal(restored(output)[1], image.data[1])
    assert run("a.tif -o c.tif --psf auto --noise-sigma 1", "simulate")[0] == 0


def test_a_measured_psf_is_cleaned_unless_declined(run):
    image = save("a.tif", shape=(64, 64))
    bead = 100 + 1e5 * np.pad(pesc.psf.gaussian((1.5, 1.5)), [(5, 12), (11, 6)])
    tifffile.imwrite("bead.tif", bead)
    assert "--psf-as-is" in run("a.tif -o b.tif --psf bead.tif")[1]
    expected = pesc.deconvolve(image.data, pesc.psf.prepare(bead).psf, **QUICK)
    assert np.array_equal(restored("b.tif"), expected.image)
    said = run("a.tif -o c.tif --psf bead.tif --psf-as-is")[1]
    assert ("looks measured" in said, "offset" in said and "warning" in said) == (False, True)
    assert not np.allclose(restored("c.tif"), expected.image)


def test_a_motion_trail_is_left_where_it_is(run):
    image, trail = save("a.tif"), np.zeros((9, 9))
    trail[4, 4:] = 1
    np.save("trail.npy", trail)
    run("a.tif -o b.tif --psf trail.npy")
    assert np.array_equal(restored("b.tif"), pesc.deconvolve(image.data, trail, **QUICK).image)


def test_psf_files_are_resampled_and_go_by_channel(run):
    image = save("a.tif", "CYX", (2, 32, 32), step=0.2)
    kernels = [pesc.psf.gaussian(widths)[2:-2, 2:-2] for widths in [(2, 3), (3, 2)]]
    kernels = [kernels[0][:, 2:-2], kernels[1][2:-2]]
    kernels = [np.pad(k, [((17 - n) // 2,) * 2 for n in k.shape]) for k in kernels]
    fine = io.Image(np.stack(kernels), "CYX", (None, 0.1, 0.1), (None, "um", "um"))
    io.write("psf.tif", fine)
    for channel in range(2):
        np.save(f"{channel}.npy", kernels[channel])
    assert "resampled" in run("a.tif -o b.tif --psf psf.tif")[1]
    run("a.tif -o c.tif --psf 0.npy --psf 1.npy --psf-spacing 0.1")
    options = {"axes": "CYX", "spacing": 0.2, "psf_spacing": 0.1}
    expected = pesc.deconvolve(image.data, kernels, **options, **QUICK).image
    assert np.array_equal(restored("b.tif"), expected)
    assert np.array_equal(restored("c.tif"), expected)


def test_a_nifti_psf_keeps_its_orientation(run):
    volume, kernel = scene((28, 24, 8)), np.zeros((5, 3, 3))
    kernel[2:, 1, 1] = 1  # a trail along the file's first axis
    nibabel.Nifti1Image(volume, np.eye(4)).to_filename("a.nii")
    nibabel.Nifti1Image(kernel, np.eye(4)).to_filename("psf.nii")
    run("a.nii -o b.nii --psf psf.nii")
    expected = pesc.deconvolve(volume.T, kernel.T, axes="ZYX", **QUICK).image.T
    assert np.allclose(nibabel.load("b.nii").dataobj, expected)


def test_settings_replay_to_the_same_result_after_notepad(run, tmp_path):
    image, kernel = (
        save("a.tif", "TYX", (5, 24, 28), step=0.1),
        np.random.default_rng(1).random((3, 5)),
    )
    options = {"axes": "TYX", "strength": 1.7, "noise": pesc.CameraNoise(1), "spacing": (0.1, 0.1)}
    path = io.save_settings("run.toml", kernel, options | QUICK)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    status, said = run("a.tif -o b.tif --settings run.toml", "deconvolve")
    *_, step = pesc.iterate(image.data, kernel, **options, **QUICK)
    assert (status, "The settings" in said) == (0, False)
    assert np.array_equal(restored("b.tif"), step.image)
    run("a.tif -o c.tif --settings run.toml --strength 3")
    assert io.read("c.tif").provenance["settings"]["strength"] == 3


def test_settings_from_one_channel_fit_the_whole_file(run):
    image, kernel = save("a.tif", "ZCYX", (6, 2, 24, 28), step=0.1), pesc.psf.gaussian((0.5, 1, 1))
    options = {"axes": "ZYX", "spacing": (0.3, 0.1, 0.1)} | QUICK
    io.save_settings("run.toml", kernel, options)
    assert "The settings" not in run("a.tif -o b.tif --settings run.toml")[1]
    expected = pesc.deconvolve(image.data[:, 1], kernel, **options).image
    assert np.allclose(restored("b.tif")[:, 1], expected, rtol=1e-4)


def test_settings_for_other_voxels_or_axes_are_doubted(run):
    image, kernel = save("a.tif", "ZYX", (6, 24, 28), step=0.2), pesc.psf.gaussian((2, 2))
    io.save_settings("run.toml", kernel, {"axes": "TYX", "spacing": (0.1, 0.1)})
    said = run("a.tif -o b.tif --settings run.toml")[1]
    assert "voxels of 0.1, 0.1 um" in said
    assert "the file has ZYX" in said
    run("a.tif -o c.tif --settings run.toml --spacing 0.2")
    expected = pesc.deconvolve(
        image.data, kernel, axes="TYX", spacing=0.2, psf_spacing=0.1, **QUICK
    )
    assert np.array_equal(restored("c.tif"), expected.image)


def test_a_bad_file_sets_the_status_and_a_rerun_does_only_that(run, tmp_path):
    for seed, name in enumerate("abc"):
        save(f"in/{name}.tif", seed=seed)
    (tmp_path / "in/notes.txt").write_text("not an image")
    whole = (tmp_path / "in/b.tif").read_bytes()
    (tmp_path / "in/b.tif").write_bytes(whole[:-500])
    status, said = run("in -o out --sigma 1")
    assert (status, "2 written, 0 skipped, 1 failed" in said, "100%" in said) == (1, True, True)
    assert "Traceback" not in said
    stamps = {path.name: path.stat().st_mtime_ns for path in (tmp_path / "out").iterdir()}
    assert stamps.keys() == {"a_pesc.ome.tif", "c_pesc.ome.tif"}
    (tmp_path / "in/b.tif").write_bytes(whole)
    status, said = run("in -o out --sigma 1 --workers 1")
    assert (status, "1 written, 2 skipped" in said) == (0, True)
    assert stamps == {name: (tmp_path / "out" / name).stat().st_mtime_ns for name in stamps}


def test_a_stale_result_is_not_passed_off_as_finished(run):
    save("a.tif")
    run("a.tif -o b.tif --sigma 1")
    first = restored("b.tif")
    assert run("a.tif -o b.tif --sigma 2")[0] == 1
    save("a.tif", seed=1)
    status, said = run("a.tif -o b.tif --sigma 1")
    assert (status, "--overwrite" in said) == (1, True)
    assert np.array_equal(restored("b.tif"), first)
    assert run("a.tif -o b.tif --sigma 1 --overwrite")[0] == 0
    assert not np.array_equal(restored("b.tif"), first)


def test_results_beside_their_inputs_are_not_restored_again(run, tmp_path):
    save("a.tif")
    run(". -o . --sigma 1")
    run(". -o . --sigma 1")
    assert {path.name for path in tmp_path.iterdir()} == {"a.tif", "a_pesc.ome.tif"}


def test_inputs_of_one_name_get_a_result_each(run, tmp_path):
    for seed, name in enumerate(["x/a.tif", "y/a.tif", "x/b.tif", "x/b.npy"]):
        save(name, seed=seed)
    assert run("x y -o out --sigma 1")[0] == 0
    names = {path.name.removesuffix("_pesc.ome.tif") for path in (tmp_path / "out").iterdir()}
    assert names == {"x_a", "y_a", "b_tif", "b_npy"}


@pytest.mark.parametrize(
    "line",
    [
        "a.tif -o a.tif --sigma 1",
        "a.tif -o link.tif --sigma 1",
        "a.tif -o psf.tif --psf psf.tif",
        "a.zarr -o a.zarr --sigma 1",
        "a.zarr -o a.zarr/inner.zarr --sigma 1",
        "a.zarr/0 -o a.zarr --sigma 1",
    ],
)
def test_inputs_are_never_overwritten(run, tmp_path, line):
    save("a.tif"), save("a.zarr"), tifffile.imwrite("psf.tif", np.ones((3, 3)))
    (tmp_path / "link.tif").hardlink_to("a.tif")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    status, said = run(f"{line} --overwrite")
    assert (status, "would overwrite the input" in said) == (1, True)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}


@pytest.mark.parametrize("extra", ["", "--memory 1GB"])
def test_a_warning_names_its_series(run, extra):
    whole = save("whole.tif")
    holed = replace(whole, data=np.where(np.eye(*whole.shape), np.nan, whole.data))
    io.write("a.tif", [whole, holed])
    said = run(f"a.tif -o b.tif --sigma 1 -q {extra}")[1]
    (line,) = (line for line in said.splitlines() if "NaN" in line)
    assert line.startswith("a.tif (series 1")


@pytest.mark.parametrize("extra", ["", "--memory 1GB"])
def test_every_series_is_restored(run, tmp_path, extra):
    first = save("a.tif", step=0.1)
    io.write("a.tif", [first, replace(first, data=scene((20, 20)), spacing=(2, 2))], overwrite=True)
    for target in ("b.tif", "c.zarr", "out --series 1"):
        assert run(f"a.tif --sigma 1 {extra} -o {target}")[0] == 0
    assert [(i.shape, i.spacing[0]) for i in io.read_series("b.tif")] == [
        ((24, 28), 0.1),
        ((20, 20), 2),
    ]
    assert np.array_equal(restored("c_s1.zarr"), restored("out/a_s1_pesc.ome.tif"))
    assert {p.name for p in tmp_path.iterdir()} == {
        "a.tif",
        "b.tif",
        "c_s0.zarr",
        "c_s1.zarr",
        "out",
    }


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("a.tif -o b.tif", "Give the blur"),
        ("a.tif -o b.png --sigma 1", ".ome.tif"),
        ("a.tif x.tif -o b.tif --sigma 1", "folder"),
        ("x.tif -o b.tif --sigma 1", "does not exist"),
        ("a.tif -o b.tif --sigma 0", "--psf none"),
        ("a.tif -o b.tif --sigma 1 --na 1.4", "only with --psf auto"),
        ("a.tif -o b.tif --sigma 1 --axes ZYX", "2 letters"),
        ("a.tif -o b.tif --sigma 1 --method lucy", "richardson-lucy"),
        ("a.tif -o b.tif --sigma 1 --memory 1kB", "memory"),
        ("a.tif -o b.tif --sigma 1e9", "would be"),
        ("a.tif -o b.tif --settings a.tif", "not a usable settings file"),
        ("a.tif -o b.tif --psf auto --spacing 0.1 --na 1 --wavelength 520", "nanometres"),
    ],
)
def test_mistakes_get_one_plain_line(run, tmp_path, line, words):
    save("a.tif")
    status, said = run(f"{line} -q")
    assert (status, said.count("\n")) == (1, 1)
    assert words in said
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_info_shows_what_was_read_and_goes_on_after_an_error(run):
    optics = [pesc.psf.Optics(wavelength=0.52, **LENS)]
    save("a.zarr", "ZYX", (6, 24, 28), step=0.1, optics=optics, channel_names=("\x1b[2J",))
    status, said = run("missing.tif a.zarr", "info")
    assert status == 1
    for words in ("ZYX", "(6, 24, 28) uint16", "Z 0.3 um, Y 0.1 um", "NA 0.8", "520 nm", "\\x1b"):
        assert words in said
    found = json.loads(run("a.zarr --json", "info")[1])
    assert (found["axes"], found["optics"][0]["na"]) == ("ZYX", 0.8)
