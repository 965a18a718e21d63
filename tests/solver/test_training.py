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
from napari_pesc.solve.admm import admm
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
    model = Model(example.exposure, rule, Grid(example.grid_shape), example.cell)
    method = Loop(model.problem())
    *_, _ = islice(method.iterate(fused), 18)
    found = train.picture(as_tensors(learned.load(ndim)), example, 18).detach().numpy()
    assert np.std(found - method.picture()) < 0.01 * np.std(method.picture() - example.truth)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_written_adjoints_give_autograds_gradient(train, ndim, monkeypatch):
    example = train.draw(np.random.default_rng(0), train.make_source(3, ndim, None))

    def gradient(*solver):
        weights = as_tensors(learned.load(ndim))
        image = train.picture(weights, example, 14, *solver)
        error = ((image - torch.from_numpy(example.truth)) ** 2).mean()
        return torch.cat([g.ravel() for g in torch.autograd.grad(error, list(weights.values()))])

    written = gradient()
    monkeypatch.setattr(train, "TrackedRule", learned.Rule)
    expected = gradient(admm)
    assert (written - expected).norm() < 0.005 * expected.norm()


def test_a_few_steps_from_nothing_lower_the_error(train):
    rng, source = np.random.default_rng(0), train.make_source(3, 1, None)
    start, examples = train.initial(rng), [train.draw(rng, source) for _ in range(3)]
    *_, end = train.train(start, [source], rng, steps=10, batch=1, rate=0.03)
    before, after = (
        np.mean([train.loss(weights, example, 20).item() for example in examples])
        for weights in (as_tensors(start), end)
    )
    assert after < before - 0.05


def test_a_seed_gives_the_same_file_again(train, tmp_path):
    found = []
    for name, seed in ("a", "1"), ("b", "1"), ("c", "2"):
        file = tmp_path / f"{name}.npz"
        train.main(["1", str(file), "--seed", seed, "--share", "0.001"])
        found.append(learned.load(1, file))
    assert {k: v.shape for k, v in found[0].items()} == {
        k: v.shape for k, v in learned.load(1).items()
    }
    assert all(np.array_equal(found[0][k], found[1][k]) for k in found[0])
    assert not np.array_equal(found[0]["pixel_in"], found[2]["pixel_in"])


def test_one_command_makes_every_shipped_file(train, tmp_path, monkeypatch):
    """Each training is stood in for by a copy of its part of the shipped weights."""
    command = import_module("make_weights")

    def run(words):
        assert words[0].is_file()
        assert words[-2:] == ["--seed", 7]
        (out,) = (word for word in words if str(word).endswith(".npz"))
        shipped = {"kspace": command.KSPACE, "blind": command.BLIND}.get(out.stem, command.RULE)
        with np.load(command.PACKAGE / shipped) as stored:
            own = [k for k in stored if "/" not in k or f"/{out.stem}/" in k]
            np.savez(out, **{name: stored[name] for name in own})

    monkeypatch.setattr(command, "run", run)
    (tmp_path / "train").mkdir()
    command.main([str(tmp_path), "--seed", "7", "--out", str(tmp_path / "out")])
    made, shipped = (
        {file.relative_to(root): sorted(np.load(file)) for file in root.rglob("*.npz")}
        for root in (tmp_path / "out", command.PACKAGE)
    )
    assert made == shipped


def test_weights_of_another_version_are_refused(tmp_path):
    np.savez(tmp_path / "weights.npz", version=learned.WEIGHTS_VERSION + 1)
    with pytest.raises(ValueError, match="version"):
        learned.load(2, tmp_path / "weights.npz")
