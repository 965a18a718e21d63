import runpy
from pathlib import Path

import numpy as np
import pytest

from napari_pesc.calibrate.blind import model, network

FOLDER = Path(__file__).resolve().parents[2] / "training" / "blind"


def test_training_computes_what_the_package_computes(monkeypatch, capsys):
    torch = pytest.importorskip("torch")
    monkeypatch.syspath_prepend(FOLDER)
    script = runpy.run_path(str(FOLDER / "train.py"))
    examples, loss = script["examples"], script["planar_loss"]
    np.testing.assert_allclose(
        script["planar_transfer"](torch.tensor([[4.0, 0.7, 0.3]]))[0],
        model.planar_transfer(examples.RINGS, 4.0, 0.7, 0.3),
        atol=1e-4,
    )

    rows = list(examples.planes(np.random.default_rng(0), 24))
    data = script["planar_labels"]({key: np.array([row[key] for row in rows]) for key in rows[0]})
    layers = script["train"](data, loss, script["_PLANAR_START"], epochs=20, seed=0)
    assert [layer.shape for layer in layers] == [layer.shape for layer in network.layers(2)]
    first = {key: torch.tensor(values[:1]) for key, values in data.items()}  # the one held out
    ours = loss(
        torch.tensor(network.evaluate(layers, data["features"][:1])),
        first | {"transfer": first["transfer"].float()},
    )
    assert float(ours) == pytest.approx(float(capsys.readouterr().out.split()[-1]), abs=1e-3)
