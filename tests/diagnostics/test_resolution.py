"""One image's resolution is held against the correlation of two acquisitions."""

import numpy as np
import pytest
from scipy import ndimage

import napari_pesc as pesc
from napari_pesc.diagnostics import resolution


def taken(light, seed):
    rng = np.random.default_rng(seed)
    return 2.0 * rng.poisson(light) + rng.normal(100, 2, light.shape)


def specimen(shape, photons):
    return photons * np.random.default_rng(0).gamma(0.3, 1 / 0.3, shape)


def crossing(first, second, radius, chosen=True):
    """The period at which a plain Fourier correlation, in shells of `radius`, falls to 1/7."""
    window = np.prod(np.meshgrid(*map(np.hanning, first.shape), indexing="ij"), 0)
    a, b = (np.fft.fftn((x - x.mean()) * window) * chosen for x in (first, second))
    shell = np.rint(40 * np.broadcast_to(radius, a.shape)).astype(int).ravel()
    cross, own, other = (
        np.bincount(shell, (x * y.conj()).real.ravel())[1:21] for x, y in [(a, b), (a, a), (b, b)]
    )
    curve = np.append(cross / np.sqrt(own * other), -1)
    at = np.argmax(curve < 1 / 7)
    return 40 / (at + (curve[at - 1] - 1 / 7) / (curve[at - 1] - curve[at]))


@pytest.mark.parametrize(("sigma", "photons"), [(2.5, 8), (1.5, 200)])
def test_an_image_resolves_what_two_acquisitions_share(sigma, photons):
    psf = pesc.psf.gaussian(sigma=(sigma, sigma))
    light = ndimage.convolve(specimen((144, 144), photons), psf, mode="wrap")
    raws = [taken(light, seed) for seed in (1, 2)]
    results = [pesc.deconvolve(raw, psf, spacing=0.1) for raw in raws]
    table = resolution(raws[0], results[0])
    radius = np.hypot(*np.ix_(*[np.fft.fftfreq(144)] * 2))
    assert table["before"] == pytest.approx([0.1 * crossing(*raws, radius)], rel=0.2)
    after = max(0.1 * crossing(*(result.image for result in results), radius), *table["limit"])
    assert table["after"] == pytest.approx([after], rel=0.2)
    # A Gaussian passes 1% at this period.
    undone = sigma * results[0].calibrations[0].caution.width
    assert table["limit"] == pytest.approx([0.1 * 2.07 * undone], rel=0.05)


def test_a_stack_has_its_own_figure_along_z():
    psf = pesc.psf.gaussian(sigma=(2.2, 1.2, 1.2))
    light = ndimage.gaussian_filter(specimen((40, 64, 64), 100), (2.2, 1.2, 1.2), mode="wrap")
    raws = [taken(light, seed) for seed in (1, 2)]
    table = resolution(raws[0], pesc.deconvolve(raws[0], psf, spacing=(3, 1, 1), max_iterations=3))
    z, y, x = np.ix_(*map(np.fft.fftfreq, light.shape))
    lateral = crossing(*raws, np.hypot(y, x), abs(z) < 0.03)
    axial = 3 * crossing(*raws, abs(z), np.hypot(y, x) < 0.08)
    assert table["direction"].tolist() == ["lateral", "axial"]
    assert table["before"] == pytest.approx([lateral, axial], rel=0.2)


@pytest.mark.parametrize("noise", [None, 0.7 * np.sqrt(204)], ids=["found", "understated"])
def test_pure_noise_has_no_resolution(noise):
    raw = np.array([taken(np.full((80, 80), 50.0), seed) for seed in range(3)])
    psf = pesc.psf.gaussian(sigma=(2, 2))
    table = resolution(raw, pesc.deconvolve(raw, [psf, "keep", psf], axes="CYX", noise=noise))
    assert table["channel"].tolist() == [0, 2]
    assert np.isnan([table["before"], table["after"]]).all()
