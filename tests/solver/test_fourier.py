"""The compiled transforms against NumPy's in double precision, and the threads that share them."""

import gc
import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from napari_pesc._threads import Team
from napari_pesc.kernels import fourier
from napari_pesc.kernels.jit import kernel
from napari_pesc.kernels.short_float import LEAST, MOST, narrowed, widened
from napari_pesc.model.grid import Grid, fast_length

quick = settings(max_examples=150, deadline=None, derandomize=True)
lengths = st.integers(1, 40) | st.integers(1, 1500).map(fast_length)
GUARD = 7.0


def guarded(shape, dtype):
    """An array, and the memory on both sides of it, which the kernels' places could reach."""
    room = np.full(np.prod(shape) + 128, GUARD, dtype)
    return room[64:-64].reshape(shape), (room[:64], room[-64:])


@quick
@given(lengths, st.integers(1, 40), st.integers(0, 3))
def test_rows_go_to_their_spectra_and_back(length, rows, spare):
    rng = np.random.default_rng(length)
    image = rng.normal(size=(rows, length + spare)).astype(np.float32)
    spectrum, around = guarded((rows, length // 2 + 1), np.complex64)
    fourier.from_real(image, length, spectrum)
    expected = np.fft.rfft(image[:, :length].astype(float), norm="ortho")
    np.testing.assert_allclose(spectrum, expected, atol=5e-6)

    spectrum += 1j  # a real image has no imaginary part at its ends, and this one is ignored
    out, around_out = guarded((rows, length), np.float32)
    fourier.to_real(spectrum, out)
    np.testing.assert_allclose(out, np.fft.irfft(expected + 1j, length, norm="ortho"), atol=2e-5)
    assert np.all(np.concatenate([*around, *around_out]) == GUARD)


@quick
@given(lengths, st.integers(1, 30), st.integers(0, 10), st.integers(0, 10), st.booleans())
def test_a_range_of_columns_is_transformed_and_no_other(length, count, before, after, inverse):
    tables, around = guarded((2, length, before + count + after), np.complex64)
    tables[...] = np.random.default_rng(length).normal(size=(*tables.shape, 2)) @ [1, 1j]
    expected, span = tables.astype(complex), (before, before + count)
    part = expected[..., slice(*span)]
    part[...] = (np.fft.ifft if inverse else np.fft.fft)(part, axis=1, norm="ortho")
    fourier.along_columns(tables, inverse, span)
    np.testing.assert_allclose(tables, expected, atol=5e-6)
    assert np.all(np.concatenate(around) == GUARD)


@pytest.mark.parametrize("shape", [(1, 1), (37, 22), (300, 250), (5, 1, 9), (42, 44, 45)])
def test_single_precision_filters_as_double_does(shape):
    rng, grid = np.random.default_rng(0), Grid(shape, workers=3)
    image, gain = rng.normal(size=shape), grid.transfer(rng.random((3,) * len(shape)))
    found = grid.filter(np.asfortranarray(image, np.float32), gain)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, grid.filter(image, gain), atol=2e-5)


@pytest.mark.parametrize("shape", [(2, 6, 10, 15), (1, 1, 11, 16)])
def test_volumes_have_the_spectra_that_numpy_gives_them(shape):
    volumes = np.random.default_rng(0).normal(size=shape)
    spectra = fourier.spectra_of(volumes)
    np.testing.assert_allclose(spectra, np.fft.rfftn(volumes, axes=(1, 2, 3)), atol=1e-4)
    np.testing.assert_allclose(fourier.volumes_of(spectra, shape[-1]), volumes, atol=1e-5)


@quick
@given(st.floats(0, width=32))
def test_sixteen_bits_hold_a_weight_to_half_a_step(value):
    expected = np.clip(value, LEAST, MOST)
    assert widened(narrowed(np.float32([value])))[0] == pytest.approx(expected, rel=2**-11, abs=0)


def test_compiling_leaves_the_garbage_collector_on():
    assert kernel(eval("lambda value: 2 * value"))(2) == 4  # it has no file, so it is not cached
    assert gc.isenabled()


def test_a_helpers_error_reaches_the_caller_and_helpers_end_with_their_team():
    before, team, both = set(threading.enumerate()), Team(2), threading.Barrier(2, timeout=30)

    def work(_, member):
        both.wait()
        if member:
            raise KeyError(member)

    with pytest.raises(KeyError):
        team.each(work, range(2))
    (helper,) = set(threading.enumerate()) - before
    del team
    gc.collect()
    helper.join(30)
    assert not helper.is_alive()
