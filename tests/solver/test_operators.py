"""Every operator passes the same two tests, and each kind of blur is held against a direct sum."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from solver.specimens import gaussian

from napari_pesc.costs import FilteredVariation
from napari_pesc.model.convolution import Convolution
from napari_pesc.model.depth import DepthVarying
from napari_pesc.model.grid import Grid
from napari_pesc.model.kspace import Acquisition, Sampling, Window
from napari_pesc.model.operator import Crop, Downsample, Gain, Identity, Mask, ShapeError, Stack
from napari_pesc.priors.bands import Bands
from napari_pesc.priors.weighted import Differences
from napari_pesc.solve.margin import extend

shapes = st.lists(st.integers(1, 7), min_size=1, max_size=3).map(tuple)


def kernel(rng, grid):
    return rng.random(rng.integers(1, 9, len(grid.shape)))


def frame(grid):
    return tuple(n - n // 3 for n in grid.shape)


def depth_varying(rng, grid):
    near = kernel(rng, grid)
    far = rng.random(near.shape)
    return DepthVarying.of(lambda z: near + (z / 2) ** 2 * far, frame(grid)[0], grid)


def instrument(rng, grid):
    detector = Mask(rng.random(frame(grid)) < 0.8) @ Gain(rng.random(frame(grid)))
    blurs = depth_varying(rng, grid) @ Convolution.of(kernel(rng, grid), grid)
    return detector @ Crop(grid.shape, frame(grid)) @ blurs


def bands(rng, grid):
    cost = FilteredVariation([kernel(rng, grid) - 0.5, kernel(rng, grid)])
    return Bands(cost, grid, (1.0,) * len(grid.shape), None)


def sampling(rng, grid):
    finer = tuple(2 - n % 2 for n in grid.shape)
    shape = tuple(n // k for n, k in zip(grid.shape, finer, strict=True))
    lines = tuple((-rng.integers(n // 2 + 1), max((n - 1) // 2, 0)) for n in shape)
    return Sampling.by(
        Acquisition(shape, lines, Window("cosine", 0.6, (1,) * len(shape))), grid, finer
    )


OPERATORS = {
    "identity": lambda rng, grid: Identity(grid.shape),
    "crop": lambda rng, grid: Crop(grid.shape, frame(grid)),
    "gain": lambda rng, grid: Gain(random(rng, grid.shape, grid.complex_valued)),
    "mask": lambda rng, grid: Mask(rng.random(grid.shape) < 0.7),
    "convolution": lambda rng, grid: Convolution.of(kernel(rng, grid), grid),
    "depth": depth_varying,
    "k-space": sampling,
    "differences": lambda rng, grid: Differences(grid),
    "bands": bands,
    "gain before blur": lambda rng, grid: bands(rng, grid) @ Gain(rng.random(grid.shape)),
    "instrument": instrument,
    "downsample": lambda rng, grid: Downsample(grid.shape, rng.integers(1, 4, len(grid.shape))),
    "stack": lambda rng, grid: Stack([instrument(rng, grid), instrument(rng, grid)]),
}


def random(rng, shape, complex_valued):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if complex_valued else values


@pytest.mark.parametrize("name", OPERATORS)
@given(shapes, st.booleans(), st.integers(0, 99))
def test_the_adjoint_and_the_gram_symbol(name, shape, complex_valued, seed):
    rng, grid = np.random.default_rng(seed), Grid(shape, complex_valued=complex_valued)
    operator, scene = OPERATORS[name](rng, grid), random(rng, shape, complex_valued)
    seen = operator.forward(scene)
    assert (operator.input_shape, operator.output_shape) == (shape, seen.shape)
    image = random(rng, seen.shape, complex_valued)
    scale = 1e-5 * (1 + np.linalg.norm(seen) * np.linalg.norm(image))
    assert abs(np.vdot(seen, image) - np.vdot(scene, operator.adjoint(image))) < scale

    basis = np.eye(grid.size, dtype=scene.dtype).reshape(-1, *shape)
    gram = np.array([operator.adjoint(3 * operator.forward(one)).ravel() for one in basis])
    bound = np.array([grid.filter(one, operator.gram_symbol(3.0)).ravel() for one in basis])
    slack = np.linalg.eigvalsh(bound - gram) / (1 + abs(bound).max())
    assert slack.min() > -1e-4
    assert slack.max() < 1e-4 or not operator.shift_invariant


@pytest.mark.parametrize("name", OPERATORS)
def test_a_wrong_shape_is_refused(name):
    operator = OPERATORS[name](np.random.default_rng(0), Grid((6, 8)))
    for apply in operator.forward, operator.adjoint:
        with pytest.raises(ShapeError, match=r"given \(6, 9\)"):
            apply(np.ones((6, 9)))
    with pytest.raises(ShapeError, match=r"gives \(6, 9\)"):
        operator @ Convolution.of(np.ones((1, 1)), Grid((6, 9)))
    with pytest.raises(ShapeError, match="same shapes"):
        Stack([operator, Identity((6, 9))])


@given(shapes, st.integers(0, 99))
def test_convolution_is_the_direct_sum(shape, seed):
    rng, grid = np.random.default_rng(seed), Grid(shape)
    psf, scene = kernel(rng, grid), rng.random(shape)
    centre, axes = np.array(psf.shape) // 2, range(len(shape))
    direct = sum(w * np.roll(scene, at - centre, axes) for at, w in np.ndenumerate(psf))
    np.testing.assert_allclose(Convolution.of(psf, grid).forward(scene), direct, rtol=1e-4)


def test_each_plane_is_blurred_by_the_psf_of_its_own_depth():
    def psf_at(plane):
        z, y, x = np.ogrid[-6:7, -8:9, -8:9]
        skew = 1 + 0.5 * np.tanh(z) * plane / 24
        psf = np.exp(-((z / (1.5 * skew)) ** 2 + (y**2 + x**2) / (1.5 + plane / 20) ** 2) / 2)
        return psf / psf.sum()

    scene = np.zeros((40, 20, 20))
    scene[:24] = np.random.default_rng(0).random((24, 20, 20)) < 0.01
    direct = np.zeros_like(scene)
    for z, y, x in np.argwhere(scene):
        placed = np.pad(psf_at(z), [(0, 27), (0, 3), (0, 3)])
        direct += np.roll(placed, (z - 6, y - 8, x - 8), (0, 1, 2))
    grid = Grid(scene.shape)
    varying, single = (
        np.linalg.norm((blur.forward(scene) - direct)[:24]) / np.linalg.norm(direct[:24])
        for blur in (DepthVarying.of(psf_at, 24, grid), Convolution.of(psf_at(11.5), grid))
    )
    assert varying < 0.02 < 0.1 < single


@given(shapes, st.integers(1, 4))
def test_a_stencil_is_a_separable_correlation(shape, step):
    rng = np.random.default_rng(0)
    image, taps = rng.random(shape), rng.random((1, len(shape), 3))
    expected = image
    for axis, (p, q, r) in enumerate(taps[0]):
        expected = (
            p * np.roll(expected, step, axis) + q * expected + r * np.roll(expected, -step, axis)
        )
    np.testing.assert_allclose(Grid(shape).stencil(image[None], taps, step, 1)[0], expected)


def test_two_convolutions_compose_into_one():
    grid, image = Grid((20, 21)), np.random.default_rng(0).random((20, 21))
    first, second = gaussian(1, 0.5), np.array([[0.2, 0.0, 0.8]])
    both = Convolution.of(first, grid) @ Convolution.of(second, grid)
    expected = ndimage.convolve(ndimage.convolve(image, second, mode="wrap"), first, mode="wrap")
    assert isinstance(both, Convolution)
    np.testing.assert_allclose(both.forward(image), expected, atol=1e-6)


def test_a_ramp_goes_on_beyond_both_borders():
    ramp = np.add.outer(3.0 * np.arange(20), np.arange(30))
    grid = extend(ramp, (60, 70))
    np.testing.assert_array_equal(grid[:20, :30], ramp)
    np.testing.assert_allclose(grid[20, :30], ramp[-1] + 3, atol=0.05)
    np.testing.assert_allclose(grid[:20, -1], ramp[:, 0] - 1, atol=0.05)
