from itertools import permutations

import numpy as np
import pytest
from scipy import ndimage

import napari_pesc as pesc


def blurred(image, kernel):
    return ndimage.convolve(image, kernel / kernel.sum(), mode="nearest")


@pytest.mark.parametrize(
    ("shape", "psf_shape", "axes", "broadcast", "reading"),
    [
        ((31,), (5,), None, (5,), "X"),
        ((9, 31), (4,), None, (1, 4), "QX"),
        ((3, 2, 13, 11), (3, 4), None, (1, 1, 3, 4), "QQYX"),
        ((2, 7, 13, 11), (3, 3, 5), None, (1, 3, 3, 5), "QZYX"),
        ((13, 11), (1, 1, 3, 3), None, (3, 3), "YX"),
        ((13, 11), (3, 3, 1), None, (3, 3), "YX"),
        ((6, 13, 11), (1, 3, 3), None, (1, 3, 3), "QYX"),
        ((6, 13, 11), (3, 1, 1), None, (3, 1, 1), "ZYX"),
        ((13, 11, 3), (3, 5), None, (3, 5, 1), "YXS"),
        ((13, 11, 3), (3, 5, 1), None, (3, 5, 1), "YXS"),
        ((13, 11, 3), (1, 3, 5), None, (3, 5, 1), "YXS"),
        ((13, 11, 1), (3, 5), None, (3, 5, 1), "YXS"),
        ((6, 13, 11, 3), (3, 5, 1), None, (1, 3, 5, 1), "QYXS"),
        ((6, 13, 11, 3), (3, 3, 5), None, (3, 3, 5, 1), "ZYXS"),
        ((13, 11, 3), (3, 2), "TYX", (1, 3, 2), "TYX"),
        ((6, 2, 13, 11), (3, 3, 5), "ZCYX", (3, 1, 3, 5), "ZCYX"),
        ((6, 2, 13, 11), (3, 3, 5), "QCYX", (3, 1, 3, 5), "QCYX"),
        ((13, 11, 6, 2), (5, 3), "XYZT", (5, 3, 1, 1), "XYZT"),
        ((2, 9, 11), (3, 5), "TZX", (1, 3, 5), "TZX"),
        ((2, 2, 9, 11), (3, 5), "TRYX", (1, 1, 3, 5), "TRYX"),
    ],
)
def test_the_psf_acts_on_the_right_axes(blurring, rng, shape, psf_shape, axes, broadcast, reading):
    image, psf = rng.random(shape), rng.random(psf_shape)
    result = pesc.deconvolve(image, psf, axes=axes)
    np.testing.assert_allclose(result.image, blurred(image, psf.reshape(broadcast)))
    assert result.axes == reading


@pytest.mark.parametrize("order", list(permutations(range(4))))
def test_axes_in_any_order(blurring, rng, order):
    image, psf = rng.random((2, 5, 7, 9)), rng.random((2, 3, 4))
    axes, spacing = "".join("CZYX"[a] for a in order), [(1, 3, 2, 1)[a] for a in order]
    result = pesc.deconvolve(
        image.transpose(order), psf, axes=axes, psf_axes="ZYX", spacing=spacing
    )
    np.testing.assert_allclose(result.image, blurred(image, psf[None]).transpose(order))
    sizes = dict(zip(blurring[0][0].shape, blurring[0][2].spacing, strict=True))
    assert sizes == {5: 3, 7: 2, 9: 1}


@pytest.mark.parametrize("shape", [(200,), (48, 48), (16, 32, 32)])
def test_one_two_and_three_dimensions_improve(scene, shape):
    truth, observed, psf = scene(shape)
    result = pesc.deconvolve(observed, psf)
    assert pesc.isnr(truth, observed, result.image) > 1
    assert result.iterations == len(result.history) > 0


@pytest.mark.parametrize("options", [{}, {"axes": "YXS", "tile": 6}])
def test_alpha_is_untouched(blurring, rng, options):
    image, psf = rng.integers(0, 256, (12, 14, 4), np.uint8), np.ones((3, 3))
    result = pesc.deconvolve(image, psf, **options)
    np.testing.assert_array_equal(result.image[..., 3], image[..., 3])
    expected = blurred(image[..., :3].astype(float), psf[..., None])
    np.testing.assert_allclose(result.image[..., :3], expected, rtol=1e-6)
    assert len(result.noise) == 3


def test_four_samples_that_may_not_be_rgba_get_a_warning(blurring, rng):
    image = rng.integers(0, 4000, (12, 14, 4), np.uint16)
    with pytest.warns(pesc.PescWarning, match="'YXC'"):
        pesc.deconvolve(image, np.ones((3, 3)))
    assert len(pesc.deconvolve(image, np.ones((3, 3)), axes="YXC").noise) == 4
    image[..., 3] = 65535
    assert len(pesc.deconvolve(image, np.ones((3, 3))).noise) == 3


def test_a_3d_psf_on_what_may_be_colour_gets_a_warning(blurring, rng):
    with pytest.warns(pesc.PescWarning, match="taken as a volume"):
        pesc.deconvolve(rng.random((12, 14, 3)), np.ones((3, 3, 3)))


def test_singleton_axes_never_reach_the_solver(blurring, rng):
    image, psf = rng.random((1, 1, 12, 14)), pesc.psf.gaussian(sigma=(1, 1, 1))
    result = pesc.deconvolve(image, psf)
    np.testing.assert_allclose(result.image[0, 0], blurred(image[0, 0], psf.sum(0)))
    assert [call[0].shape for call in blurring] == [(12, 14)]
    assert pesc.deconvolve(np.full((1, 1), 7), np.ones((3, 3)), noise=1).image.tolist() == [[7]]


def test_a_singleton_that_may_be_a_channel_gets_a_warning(blurring, rng):
    image, psf = rng.random((6, 1, 12, 14)), np.ones((3, 3, 3))
    with pytest.warns(pesc.PescWarning, match="one pixel"):
        pesc.deconvolve(image, psf)


def test_one_plane_with_a_spreading_psf_gets_a_warning(blurring, rng):
    planes = [np.pad(np.ones((k, k)) / k**2, (7 - k) // 2) for k in (7, 1, 7)]
    with pytest.warns(pesc.PescWarning, match="single plane"):
        pesc.deconvolve(rng.random((1, 12, 14)), np.stack(planes))


@pytest.mark.parametrize(
    ("shape", "axes", "frame"),
    [
        ((20,), None, (20,)),
        ((3, 12, 14), None, (12, 14)),
        ((12, 14, 3), None, (12, 14)),
        ((2, 8, 12, 14), None, (8, 12, 14)),
        ((8, 12, 14), "TYX", (12, 14)),
        ((8, 12, 14), "QYX", (12, 14)),
        ((3, 12, 14), "ZYX", (3, 12, 14)),
    ],
)
def test_what_denoising_takes_for_a_frame(blurring, rng, shape, axes, frame):
    pesc.denoise(rng.random(shape), axes=axes)
    assert {(call[0].shape, call[1].size) for call in blurring} == {(frame, 1)}


def test_one_psf_for_each_channel(blurring, rng):
    image = rng.random((2, 3, 12, 14))
    psfs = [rng.random((3, 3)), None, rng.random((5, 2))]
    result = pesc.deconvolve(image, psfs, axes="TCYX").image
    np.testing.assert_allclose(result[:, 0], blurred(image[:, 0], psfs[0][None]))
    np.testing.assert_allclose(result[:, 1], image[:, 1])
    np.testing.assert_allclose(result[:, 2], blurred(image[:, 2], psfs[2][None]))


@pytest.mark.parametrize(
    ("psfs", "axes", "words"),
    [
        ([np.ones((3, 3))] * 2, "CYX", "has 3 channels"),
        ([np.ones((3, 3))] * 3, "TYX", "no axis named as channels"),
        ([np.ones((3, 3)), np.ones(3), np.ones(3)], "CYX", "same number of axes"),
        ([np.ones((3, 3)), np.zeros((3, 3)), np.ones((3, 3))], "CYX", "channel 1 is all zero"),
    ],
)
def test_a_list_of_psfs_that_does_not_fit(rng, psfs, axes, words):
    with pytest.raises(pesc.InputError, match=words):
        pesc.deconvolve(rng.random((3, 12, 14)), psfs, axes=axes)
