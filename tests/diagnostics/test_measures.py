import ast
import csv
import io
import math
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import napari_pesc as pesc
from napari_pesc import diagnostics
from napari_pesc.stacks import Record

FWHM = 2 * math.sqrt(2 * math.log(2))


def test_the_diagnostics_need_neither_qt_nor_napari():
    code = "import sys, napari_pesc.diagnostics; print({'qtpy', 'napari'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@given(st.floats(1.5, 3), st.floats(0, math.pi), st.floats(-1e3, 1e3))
def test_the_width_of_a_round_spot_is_the_same_in_every_direction(sigma, angle, background):
    y, x = np.ix_((np.arange(61) - 30) * 0.2, (np.arange(121) - 60) * 0.1)
    spot = background + 50 * np.exp(-(x**2 + y**2) / (2 * (0.2 * sigma) ** 2))
    reach = 4 * np.array([math.sin(angle) / 0.2, math.cos(angle) / 0.1])
    centre = np.array([30, 60])
    profile = diagnostics.line_profile(spot, centre - reach, centre + reach, (0.2, 0.1))
    assert profile.fwhm == pytest.approx(FWHM * 0.2 * sigma, rel=0.01)
    assert profile.distance[-1] == pytest.approx(8)


def test_a_profile_stays_in_its_own_time_point_and_is_nan_outside():
    movie = da.from_array(np.arange(3)[:, None, None] * 100 + np.ones((3, 9, 1)) * np.arange(9))
    profile = diagnostics.line_profile(movie, (1, 4, 0), (1, 4, 12))
    np.testing.assert_allclose(profile.values[:33:4], 100 + np.arange(9), atol=1e-3)
    assert np.isnan(profile.values[35:]).all()


@pytest.mark.parametrize("line", [np.zeros(40), np.arange(40) > 20, np.full(40, np.nan)])
def test_a_flat_line_or_an_edge_has_no_width(line):
    noisy = line + (np.random.default_rng(0).normal(0, 0.02, 40) if line.any() else 0)
    assert math.isnan(diagnostics.line_profile(noisy, [0], [39]).fwhm)


def test_a_line_of_no_length_is_refused():
    with pytest.raises(pesc.InputError, match="two different points"):
        diagnostics.line_profile(np.ones((5, 5)), (1, 1), (1, 1))


def test_the_spectrum_puts_a_wave_at_its_frequency_and_noise_on_the_floor():
    made = pesc.simulate(
        np.tile(2 + np.sin(np.arange(256) * np.pi / 4), (200, 1)), None, photons=90, rng=0
    )
    frequency, power = diagnostics.radial_spectrum(made.image, spacing=0.5)
    assert frequency[power.argmax()] == pytest.approx(1 / (8 * 0.5), abs=0.01)
    floor = diagnostics.noise_floor(made.image, made.noise)
    assert power[frequency > 0.5].mean() == pytest.approx(floor, rel=0.05)


def test_the_cut_off_is_abbes_for_a_lens_and_the_first_null_for_a_box():
    na, wavelength, pixel = 1.2, 0.5, 0.05
    r = np.hypot(*np.mgrid[-80:81, -80:81]) * pixel * 2 * np.pi * na / wavelength + 1e-9
    found = diagnostics.cutoff((special.j1(r) / r) ** 2, pixel)
    assert found == pytest.approx(2 * na / wavelength, rel=0.05)
    assert diagnostics.cutoff(np.ones((9, 9))) == pytest.approx(1 / 9, rel=0.15)
    assert math.isnan(diagnostics.cutoff(np.ones((1, 1))))


def test_the_change_of_intensity_leaves_out_the_offset_and_unmeasured_pixels():
    before = np.array([[110, 130], [np.nan, 160]])
    after = da.from_array(np.array([[100, 135], [np.nan, 170]]), 1)
    assert diagnostics.intensity_change(before, after, offset=100) == pytest.approx(0.05)
    assert diagnostics.intensity_change(np.uint8([200, 200]), np.uint8([100, 200])) == -0.25


def test_saturation_is_found_at_a_detectors_ceiling_only():
    counts = np.random.default_rng(0).poisson(4000, (100, 100)).astype(np.uint16)
    assert diagnostics.saturated_share(counts) == 0
    assert diagnostics.saturated_share(counts.clip(0, 4095)) == np.mean(counts >= 4095)
    assert diagnostics.saturated_share(counts, level=4050) == np.mean(counts >= 4050)
    assert "saturated" in diagnostics.assess(counts.clip(0, 4095), counts).warnings[0]


def test_a_report_with_a_truth_has_the_four_metrics():
    rng = np.random.default_rng(0)
    truth = rng.random((32, 32))
    before, after = (truth + rng.normal(0, sigma, truth.shape) for sigma in (0.1, 0.05))
    report = diagnostics.assess(before, after, truth=truth)
    assert report.isnr == pesc.isnr(truth, before, after) == pytest.approx(6, abs=0.5)
    assert (report.snr, report.psnr, report.ssim) == tuple(
        metric(truth, after) for metric in (pesc.snr, pesc.psnr, pesc.ssim)
    )
    assert report.structure is None
    assert report.table()["quantity"][-4:] == ["ISNR", "SNR", "PSNR", "SSIM"]


def test_a_frame_that_has_stopped_keeps_its_last_values_in_the_mean():
    history = [Record(0, 1, 4, 1, 0), Record(1, 1, 6, 3, 0), Record(1, 2, 2, 5, 0)]
    curves = diagnostics.convergence(history)
    assert (curves["misfit"].tolist(), curves["cost"].tolist()) == ([5, 3], [2, 3])


def test_csv_keeps_digits_and_text():
    names = ['a "b", c\nd', "=1+1", "\t@x"]
    text = diagnostics.to_csv({name: [np.float64(-1 / 3), math.nan] for name in names})
    header, first, second = csv.reader(io.StringIO(text))
    assert header == [names[0], "'=1+1", "'\t@x"]
    assert float(first[0]) == -1 / 3
    assert second == ["", "", ""]


@given(st.text())
def test_a_layers_name_stays_text_in_code(name):
    tree = ast.parse(diagnostics.as_python(name, None))
    assert len(tree.body) == 3
    assert tree.body[1].value.args[0].slice.value == name
