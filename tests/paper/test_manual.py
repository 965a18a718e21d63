import doctest
import re
from pathlib import Path

import numpy as np
import pytest

import napari_pesc as pesc

DOCS = Path(__file__).resolve().parents[2] / "docs"


def run_examples(page):
    names = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL):
        exec(code, names)
    return names


def test_the_users_cost_in_the_manual_sharpens():
    names = run_examples("costs.md")
    assert pesc.isnr(names["truth"], names["blurred"], names["result"].image) > 3


def test_the_projections_in_the_manual_denoise():
    names, truth = run_examples("paper.md"), np.pad(np.full((8, 8), 10.0), 4)
    for point in ("exact", "smoother", "result"):
        assert pesc.isnr(truth, names["v"], names[point].w) > 3


@pytest.mark.parametrize("module", [pesc.costs, pesc.paper])
def test_docstring_examples(module):
    runner = doctest.DocTestRunner()
    for name in module.__all__:
        for example in doctest.DocTestFinder().find(getattr(module, name)):
            runner.run(example)
    assert (runner.failures, runner.tries > 5) == (0, True)
