"""What a figure shows, and what the texts say."""

import numpy as np
import pytest

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.reporting import wording
from napari_pesc.reporting.steps import in_steps


def test_the_figure_cuts_through_the_object_in_its_colour_and_to_scale():
    raw = np.random.default_rng(0).normal(100, 1, (10, 2, 20, 40))
    raw[6, 0, 7, 25] += 500
    spacing, units = (0.4, None, 0.1, 0.1), ("um", None, "um", "um")
    image = io.Image(
        raw,
        "ZCYX",
        spacing,
        units,
        channel_names=("$a_$", ""),
        channel_colors=("#ff0000", "#0000ff"),
    )
    result = pesc.denoise(raw, axes="ZCYX", max_iterations=1, uncorrected="all")
    figure = pesc.reporting.figure(image, result)
    reds = [axes.images[0].get_array()[..., 0] for axes in figure.axes[:3]]
    assert not any(axes.images[0].get_array()[..., 1].any() for axes in figure.axes)
    assert [red.shape for red in reds] == [(20, 40), (10, 40), (20, 10)]
    at = figure.texts[-1].get_text()
    assert "z = 6" in at
    assert reds[0][7, 25] == 1
    xy, xz, yz = (axes.get_position().size * figure.get_size_inches() for axes in figure.axes[:3])
    np.testing.assert_allclose([xy, xz, yz], xy[0] / 4 * np.array([(4, 2), (4, 4), (4, 2)]))
    assert "1 µm" in [text.get_text() for text in figure.texts]
    assert figure.artists[2].get_width() == pytest.approx(xy[0] / 4)
    with pytest.raises(pesc.InputError, match="within the image"):
        pesc.reporting.figure(image, result, at={"Z": 10})


@pytest.mark.filterwarnings("ignore:.*does not bear its PSF out")
def test_a_report_of_arrays_says_which_channels_were_only_denoised(tmp_path):
    raw = np.random.default_rng(0).poisson(50, (3, 20, 20))
    result = pesc.deconvolve(raw, [np.ones((3, 3)), None, "keep"], axes="CYX", max_iterations=1)
    path = pesc.reporting.write_report(tmp_path / "a&b.html", raw, result, maps=False)
    page = path.read_text("utf-8")
    assert "Channel 0 was deconvolved. Channel 1 was only denoised. Channel 2 was left" in page
    assert "<h1>a&amp;b</h1>" in page
    assert (tmp_path / "a&b_figure.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(pesc.InputError, match="exists already"):
        pesc.reporting.write_report(path, raw, result)


def test_a_blur_that_was_not_found_is_not_called_deconvolved():
    def text(*forms):
        models = [{"kind": "blind", "form": form} for form in forms]
        return io.methods_text(
            {"kind": "result", "noise": ["n"] * len(forms), "psf_models": models}
        )

    assert "deconvolved" not in text("none", "none")
    assert "Channel 1 was deconvolved. Channel 0 was only denoised." in text("none", "planar")


def test_the_methods_say_where_the_default_doubted_the_psf():
    cautions = [{"width": 1}, {"width": 0.76, "smoothing": 4.0}, {"lucy_steps": 20}]
    text = io.methods_text({"kind": "result", "noise": ["n"] * 3, "caution": cautions})
    assert "Channel 0" not in text
    assert "narrowed to 76% of its width and the smoothing was raised 4-fold. Channel 2" in text
    assert "20 Richardson-Lucy iterations instead" in text


def test_findings_are_said_once_for_a_series_and_name_their_channel():
    found = [f"T {t}, C 1: {9 + t} of the pixels were hot." for t in range(5)]
    found += [
        "Channel 0: The lens is good.",
        "Channel 1: The lens is good.",
        "T 2, C 0: It flickers.",
    ]
    assert wording.findings(found, ["DAPI", "GFP"]) == [
        "Channel 0 (DAPI); Channel 1 (GFP): The lens is good.",
        "Channel 0 (DAPI), T 2: It flickers.",
        "Channel 1 (GFP), T 0 to 4: 9–13 of the pixels were hot.",
    ]
    assert wording.findings(["T 1: It flickers."], only="Channel 2") == [
        "Channel 2, T 1: It flickers."
    ]


def test_work_in_steps_ends_when_it_is_closed():
    ended = []

    def work(progress):
        try:
            while True:
                progress(0.5)
        finally:
            ended.append(True)

    steps = in_steps(work)
    while next(steps) < 0.5:
        pass
    steps.close()
    assert ended
