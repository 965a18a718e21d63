"""Training differentiates the code that the package runs."""

from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest
from mri.scanner import head

from napari_pesc.calibrate.calibration import Settings
from napari_pesc.methods.frame import restore
from napari_pesc.priors.local_variance import load

torch = pytest.importorskip("torch", reason="needs the `train` extra")


@pytest.fixture
def training(monkeypatch):
    folder = Path(__file__).parents[2] / "training" / "mri"
    monkeypatch.syspath_prepend(folder)
    spec = spec_from_file_location("train_mri", folder / "train.py")  # others are named `train`
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    real = [head(shape, grain=0.1) + 9 for shape in ((70, 70), (30, 30, 30))]
    monkeypatch.setattr(module.scans, "read", lambda _: real)
    return module


@pytest.mark.parametrize("seed", range(3))
def test_training_scores_the_image_that_users_get(training, seed):
    example = training.draw(np.random.default_rng(seed), training.scans.read(None))
    *_, last = restore(
        example.scan, example.model.kernel(), Settings(max_iterations=22), example.calibration
    )
    weights = {name: torch.tensor(values, requires_grad=True) for name, values in load().items()}
    image = training.restored(weights, example, 22)
    np.testing.assert_allclose(image.detach(), last.image(), atol=0.02 * example.calibration.sigma)
    gradients = torch.autograd.grad(training.error(image, example), list(weights.values()))
    assert all(gradient.abs().sum() > 0 for gradient in gradients)


def test_a_seed_decides_the_weights(training, tmp_path):
    def run(seed):
        training.main(["data", str(tmp_path / "out.npz"), "--seed", seed, "--steps", "1"])
        with np.load(tmp_path / "out.npz") as stored:
            assert set(stored) == {*load(), "version"}
            return np.concatenate([stored[name].ravel() for name in load()])

    first = run("0")
    assert np.array_equal(first, run("0"))
    assert not np.array_equal(first, run("1"))
