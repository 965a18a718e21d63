"""Make every weight that the package ships, from nothing but a seed. Needs the `train` extra.

    python training/make_weights.py DATA [--seed 0] [--out FOLDER]

DATA is the folder of public images that docs/training.md lists. The files go into the package,
or with `--out` into another folder, and only once all of them are made.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
PACKAGE = HERE.parent / "src" / "napari_pesc"
RULE, KSPACE, BLIND = (
    "priors/weights.npz",
    "priors/kspace_weights.npz",
    "calibrate/blind/weights.npz",
)


def commands(data: Path, seed: int, scratch: Path) -> list[list[object]]:
    """The longest first. Each runs on one thread, so its result does not depend on the others."""
    rule = [[HERE / "train.py", n, scratch / f"{n}d.npz", "--data", data] for n in (3, 2, 1)]
    scanner = [HERE / "mri" / "train.py", data, scratch / "kspace.npz"]
    blind = [HERE / "blind" / "train.py", scratch / "blind.npz"]
    return [[*words, "--seed", seed] for words in (*rule[:2], scanner, blind, rule[2])]


def run(words: Sequence[object]) -> None:
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    subprocess.run([sys.executable, *map(str, words)], env=os.environ | one_thread, check=True)


def install(scratch: Path, out: Path) -> None:
    parts = [dict(np.load(scratch / f"{n}d.npz")) for n in (1, 2, 3)]
    np.savez(scratch / "rule.npz", **parts[0] | parts[1] | parts[2])
    for made, name in ("rule", RULE), ("kspace", KSPACE), ("blind", BLIND):
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(shutil.copy(scratch / f"{made}.npz", out / f"{name}.partial"), out / name)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=PACKAGE)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="trainings side by side")
    given = parser.parse_args(arguments)
    if not (given.data / "train").is_dir():
        parser.error(f"{given.data} has no folder train. docs/training.md lists what it must hold.")
    with tempfile.TemporaryDirectory() as folder:
        with ThreadPoolExecutor(given.jobs) as pool:
            list(pool.map(run, commands(given.data, given.seed, Path(folder))))
        install(Path(folder), given.out)


if __name__ == "__main__":
    main()
