"""The planner's bound on the default's memory holds, and is not far too high."""

import tracemalloc
from dataclasses import replace
from types import SimpleNamespace

import pytest
from solver.specimens import blur, camera, gaussian, spots

from napari_pesc.calibrate.calibration import Settings
from napari_pesc.instruments import microscope
from napari_pesc.instruments.preparing import prepare
from napari_pesc.methods.frame import calibrate, warm_up
from napari_pesc.solve.loop import solve


@pytest.mark.parametrize(
    ("shape", "varying"), [((700, 800), False), ((48, 100, 100), False), ((24, 70, 70), True)]
)
@pytest.mark.parametrize("stepwise", [True, False])
def test_a_run_stays_in_float32_and_within_its_estimate(shape, varying, stepwise):
    psf, settings = gaussian(*[1.0] * len(shape)), Settings(max_iterations=3, stepwise=stepwise)
    image = camera(300 * blur(spots(shape, 100), psf))
    calibration = calibrate([image[..., :48, :48]], psf, settings)
    warm_up()
    tracemalloc.start()
    try:
        exposure, _ = prepare(image, psf, settings, calibration)
        if varying:
            exposure = replace(exposure, psf_at=lambda z: psf ** (1 + z / 20))
        steps = solve(microscope.Model.of(exposure).problem(), 3)
        wanted = (step for step in steps if stepwise or step.progress == 1)
        assert {step.image().dtype.name for step in wanted} == {"float32"}
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    model = SimpleNamespace(varies_with_depth=varying)
    assert 0.6 < peak / microscope.bytes_needed(shape, psf, settings, model, 0) < 1
