"""The blur that the lens fit uses: PSFs interpolated along depth, on a batch of scenes."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from napari_pesc.model.convolution import Convolution
from napari_pesc.model.depth import DepthInterpolated
from napari_pesc.model.grid import Grid

cases = given(
    st.lists(st.integers(1, 5), min_size=1, max_size=3).map(tuple),
    st.integers(1, 3),
    st.integers(0, 99),
)


def blur_of(rng, shape, count):
    psfs, knots = rng.random((count, *rng.integers(1, 5, len(shape)))), np.arange(count) * 1.5
    blurs = [Convolution.of(psf, Grid(shape)) for psf in psfs]
    return psfs, knots, DepthInterpolated.between(blurs, knots, np.arange(shape[0]))


@cases
def test_each_point_of_each_scene_shines_with_the_psf_of_its_depth(shape, count, seed):
    rng = np.random.default_rng(seed)
    psfs, knots, blur = blur_of(rng, shape, count)
    scenes = rng.random((1 + seed % 3, *shape), np.float32)
    direct, axes = np.zeros(scenes.shape), range(1, scenes.ndim)
    for at in np.ndindex(psfs.shape[1:]):
        along = np.interp(np.arange(shape[0]), knots, psfs[:, *at])
        light = scenes * along.reshape(-1, *(1,) * (len(shape) - 1))
        direct += np.roll(light, at - np.array(psfs.shape[1:]) // 2, axes)
    np.testing.assert_allclose(blur.forward(scenes), direct, atol=1e-5 * direct.max())


@cases
def test_the_adjoint_and_the_gram_symbol(shape, count, seed):
    *_, blur = blur_of(np.random.default_rng(seed), shape, count)
    basis = np.eye(np.prod(shape)).reshape(-1, *shape)
    matrix, adjoint = (way(basis).reshape(len(basis), -1) for way in (blur.forward, blur.adjoint))
    np.testing.assert_allclose(matrix, adjoint.T, atol=1e-5 * matrix.max())
    assert 3 * np.linalg.norm(matrix, 2) ** 2 <= 1.0001 * blur.gram_symbol(3.0)
