import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_pesc import InputError, io
from napari_pesc.io import _axes, _lazy


@pytest.mark.parametrize(
    ("shape", "axes", "said"),
    [
        ((50,), "X", False),
        ((20, 30), "YX", False),
        ((1, 20, 30), "ZYX", False),
        ((9, 20, 30), "ZYX", True),
        ((3, 20, 30), "CYX", True),
        ((20, 30, 3), "YXS", True),
        ((9, 2, 20, 30), "ZCYX", True),
        ((2, 9, 20, 30), "CZYX", True),
        ((8, 9, 20, 30), "TZYX", True),
        ((2, 9, 3, 20, 30), "TZCYX", True),
    ],
)
def test_unlabelled_axes_are_guessed_and_said(tmp_path, shape, axes, said):
    np.save(tmp_path / "a.npy", np.zeros(shape))
    image = io.read(tmp_path / "a.npy")
    assert image.axes == axes
    assert any(axes in note for note in image.assumed) == said


def test_given_axes_replace_the_guess(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((9, 20, 30)))
    image = io.read(tmp_path / "a.npy", axes="tyx")
    assert (image.axes, image.assumed) == ("TYX", ())


def test_an_axis_that_changes_kind_loses_its_step(stack):
    renamed = stack.with_axes("ZTCYX")
    assert renamed.spacing == (None, None, None, 0.11, 0.12)
    assert renamed.optics == stack.optics
    assert stack.with_axes("CZTYX").optics == ()


@pytest.mark.parametrize("axes", ["YX", "ZZX", "ZY7"])
def test_unusable_axes_are_refused(axes):
    with pytest.raises(InputError, match="axes"):
        io.Image(np.zeros((2, 3, 4)), axes)


@pytest.mark.parametrize(("size", "unit"), [(0, "um"), (np.nan, "um"), (1, "furlong")])
def test_unusable_steps_are_refused(size, unit):
    with pytest.raises(InputError, match="step along X"):
        io.Image(np.zeros(3), "X", (size,), (unit,))


def test_lengths_are_offered_in_micrometres():
    image = io.Image(np.zeros((2, 2, 2)), "TYX", (500, 2, 250), ("ms", "mm", "nanometres"))
    assert image.units == ("s", "mm", "um")
    assert image.spacing == (0.5, 2, 0.25)
    assert image.spacing_um == (None, 2000, 0.25)


@given(st.permutations("TZYX"))
def test_arranging_moves_each_pixel_with_its_letters(order):
    data = np.arange(120).reshape(2, 3, 4, 5)
    order = "".join(order)
    assert np.array_equal(_axes.arrange(data, "TZYX", order), np.einsum(f"TZYX->{order}", data))


@given(st.tuples(*(st.slices(n) | st.integers(-n, n - 1) for n in (4, 5, 6))))
def test_deferred_pixels_slice_like_an_array(key):
    data = np.arange(120).reshape(4, 5, 6)
    source = _lazy._Source(None, lambda _, region: data[region], data.shape, data.dtype)
    assert np.array_equal(source[key], data[key])
