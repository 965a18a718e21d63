"""Training differentiates the code that the package runs."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from mri.scanner import head

from napari_pesc.calibrate.calibration import Settings
from napari_pesc.methods.frame import restore
from napari_pesc.priors.local_variance import load

torch = pytest.importorskip("torch", reason="needs the `train` extra")


def test_training_measures_the_error_that_the_package_makes(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "training")
    training = import_module("kspace")
    real = [head(shape, grain=0.1) + 9 for shape in ((70, 70), (24, 24, 24))]
    example = training.draw(np.random.default_rng(1), real)
    assert not example.is_phantom
    *_, last = restore(
        example.scan, example.model.kernel(), Settings(max_iterations=22), example.calibration
    )
    before, after = (
        np.mean((image - example.truth)[example.counted] ** 2)
        for image in (example.scan, last.image())
    )
    floor = training.ERROR_FLOOR
    weights = {name: torch.tensor(values, requires_grad=True) for name, values in load().items()}
    error = training.error(weights, example, 22)
    assert error.item() == pytest.approx(
        10 * np.log10((after / before + floor) / (1 + floor)), abs=0.02
    )
    assert all(g.abs().sum() > 0 for g in torch.autograd.grad(error, list(weights.values())))
