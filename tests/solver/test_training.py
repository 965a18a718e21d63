"""Training differentiates the package's own code, and writes weights that the package reads."""

from importlib import import_module
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from napari_pesc.instruments.microscope import Model
from napari_pesc.model.grid import Grid
from napari_pesc.priors import learned
from napari_pesc.priors.fused_rule import FusedRule
from napari_pesc.solve.fused import fused
from napari_pesc.solve.loop import Loop

torch = pytest.importorskip("torch", reason="needs the `train` extra")


@pytest.fixture
def train(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "training")
    return import_module("train")


def as_tensors(weights):
    return {k: torch.tensor(v, dtype=torch.float32, requires_grad=True) for k, v in weights.items()}


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_training_computes_what_the_package_computes(train, ndim):
    example = train.draw(np.random.default_rng(0), train.make_source(3, ndim, None))
    rule = FusedRule(learned.load(ndim), example.summary)
    model = Model(example.problem, rule, Grid(example.grid_shape), example.cell)
    method = Loop(model.problem())
    *_, _ = islice(method.iterate(fused), 18)
    (found,) = train.estimates(as_tensors(learned.load(ndim)), example, [18])
    error = np.std(found.detach().numpy() - model.estimate(method.variables.scene))
    assert error < 0.01 * np.std(model.estimate(method.variables.scene) - example.truth)


def test_a_few_steps_from_nothing_lower_the_error(train):
    rng, source = np.random.default_rng(0), train.make_source(3, 1, None)
    start, examples = train.initial(rng), [train.draw(rng, source) for _ in range(3)]
    *_, end = train.train(start, [source], rng, steps=10, size=1, rate=0.03)
    before, after = (
        np.mean([train.loss(weights, example, [20]).item() for example in examples])
        for weights in (as_tensors(start), end)
    )
    assert after < before - 0.05


def test_a_seed_gives_the_same_file_again(train, tmp_path):
    found = []
    for name, seed in ("a", "1"), ("b", "1"), ("c", "2"):
        file = tmp_path / f"{name}.npz"
        train.main(["1", str(file), "--seed", seed, "--steps", "1", "--sources", "1"])
        found.append(learned.load(1, file))
    assert {k: v.shape for k, v in found[0].items()} == {
        k: v.shape for k, v in learned.load(1).items()
    }
    assert all(np.array_equal(found[0][k], found[1][k]) for k in found[0])
    assert not np.array_equal(found[0]["pixel_in"], found[2]["pixel_in"])


def test_weights_of_another_version_are_refused(tmp_path):
    np.savez(tmp_path / "weights.npz", version=learned.WEIGHTS_VERSION + 1)
    with pytest.raises(ValueError, match="version"):
        learned.load(2, tmp_path / "weights.npz")
