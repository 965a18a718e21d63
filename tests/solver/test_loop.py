"""The one loop honours whatever operator an instrument gives it."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import ndimage, stats
from solver.specimens import camera, gaussian

import napari_pesc as pesc
from napari_pesc.instruments.exposure import Exposure
from napari_pesc.instruments.whitening import whitening_filter
from napari_pesc.model.convolution import Convolution
from napari_pesc.model.grid import Grid
from napari_pesc.model.kspace import Sampling
from napari_pesc.model.likelihood import Misfit
from napari_pesc.model.noise_spectrum import NoiseSpectrum
from napari_pesc.model.operator import Downsample, Gain, Operator, Stack
from napari_pesc.priors.weighted import Differences, WeightedSquares, Weighting
from napari_pesc.solve import loop
from napari_pesc.solve.problem import Problem


@dataclass(frozen=True)
class Ghost(Operator):
    """A reflection that puts a third of the light on the mirrored column."""

    shape: tuple

    @property
    def input_shape(self):
        return self.shape

    def forward(self, scene):
        return (2 * scene + scene[:, ::-1]) / 3

    def adjoint(self, image):
        return self.forward(image)

    def gram_symbol(self, weight=1.0):
        return weight


def test_the_default_honours_an_operator_that_is_added_to_the_microscope(monkeypatch):
    truth, psf = np.full((64, 64), 20.0), gaussian(1.2, 1.2)
    truth[20:44, 8:24] += 600
    image = camera(Ghost(truth.shape).forward(ndimage.convolve(truth, psf, mode="wrap")))

    def ghost_and_body():
        restored = pesc.deconvolve(image, psf, offset=100).image - 140
        return restored[24:40, 44:52].mean() / 1200, restored[24:40, 12:20].mean() / 1200

    assert ghost_and_body() == pytest.approx((1 / 3, 2 / 3), abs=0.03)
    usual = Exposure.operator
    monkeypatch.setattr(Exposure, "operator", lambda *given: Ghost(truth.shape) @ usual(*given))
    assert ghost_and_body() == pytest.approx((0, 1), abs=0.03)


def test_both_instruments_go_through_the_one_loop(monkeypatch):
    operators = []
    monkeypatch.setattr(
        loop, "split_detector", lambda a, f=loop.split_detector: operators.append(a) or f(a)
    )
    image = camera(ndimage.gaussian_filter(900.0 * np.eye(32), 1))
    for psf in gaussian(1, 1), pesc.psf.Kspace():
        pesc.deconvolve(image, psf, uncorrected="psf-error")  # so without a trial run
    microscope, scanner = operators
    assert microscope.output_shape == image.shape
    assert isinstance(scanner, Sampling)


@dataclass
class Fixed:
    """A likelihood, or a prior, that does not follow the estimate."""

    value: object
    samples, steps, nonnegative = 1, (2,), False

    def misfit(self, *_):
        return self.value

    def weigh(self, *_):
        return Weighting(self.value, 0.3, 0.1)

    def release(self):
        pass


def test_stacked_views_on_a_coarser_grid_reach_the_least_squares_solution():
    rng, grid = np.random.default_rng(0), Grid((8, 6))
    blurs = (Convolution.of(rng.random((3, 3)) / 4, grid) for _ in range(2))
    views = Stack([Downsample(grid.shape, (2, 2)) @ blur for blur in blurs])
    operator = Gain(rng.uniform(0.5, 2, views.output_shape)) @ views
    observed, variances = rng.normal(size=views.output_shape), rng.uniform(1, 9, (4, 8, 6))
    parts = Fixed(Misfit(observed, np.ones_like(observed))), Fixed(WeightedSquares(variances))
    problem = Problem(grid, operator, *parts, lambda: (np.zeros(grid.shape), None), lambda x: x)
    last = deque(loop.solve(replace(problem, tolerance=1e-30), 400), 1)[0]

    basis = np.eye(grid.size).reshape(-1, *grid.shape)
    a, d = (
        np.array([f.forward(x).ravel() for x in basis]).T for f in (operator, Differences(grid))
    )
    solution = np.linalg.solve(a.T @ a + d.T / variances.ravel() @ d, a.T @ observed.ravel())
    np.testing.assert_allclose(last.image().ravel(), solution, atol=2e-3)


def test_a_censored_pixel_pulls_as_the_noises_tail_does():
    sigma, t = 3.0, np.linspace(-3, 3, 25)
    misfit = Misfit(np.zeros(25), np.zeros(25)).censoring(np.ones(25, bool), sigma**2)
    pull = (misfit.prox(sigma * t, 1e-6) - sigma * t) / 1e-6 * sigma
    np.testing.assert_allclose(pull, stats.norm.pdf(t) / stats.norm.cdf(t), atol=0.35)


@pytest.mark.parametrize("sizes", [(0.0, 0.9), (1.2, 1.2), (-0.4, 0.3)])
def test_the_whitening_filter_leaves_white_noise_of_the_stated_size(sizes):
    spectrum, grid = NoiseSpectrum(((1, 0), (0, 1)), sizes), Grid((32, 32))
    taps, scale = whitening_filter(spectrum, 2)
    left = abs(grid.transfer(taps)) ** 2 * spectrum.power(grid.frequencies())
    np.testing.assert_allclose(left, scale**2, rtol=0.08)
    assert taps.sum() == pytest.approx(1)
