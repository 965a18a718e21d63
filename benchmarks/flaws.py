"""What the detectors of flaws find in real files, and what they add to a run's time.

    python benchmarks/flaws.py DATA

DATA has the folders below, with any images in them. Each is searched under a narrow and a wide
PSF, of which the wide one makes real spots look too sharp.
"""

from __future__ import annotations

import sys
import time
import timeit
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import napari_pesc as pesc
from napari_pesc.calibrate.calibration import CORRECTIONS, Settings
from napari_pesc.calibrate.measure import measure
from napari_pesc.instruments.preparing import expose

FOLDERS = ("microscopy", "formats", "real", "noise", "train", "mri", "classic")
MOST_VOXELS = 2**19
WIDEFIELD_STACKS = ("celegans", "deconwolf", "bead_field", "widefield", "nikon_zstack", "tczyx.czi")
LENS = {"na": 1.3, "wavelength": 0.52, "immersion_index": 1.515, "spacing": (0.25, 0.09, 0.09)}


def frames(data: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The middle of each channel's first frame, with all its planes."""
    for path in sorted(path for folder in FOLDERS for path in (data / folder).iterdir()):
        if "psf" in path.name:  # computed or averaged, not recorded
            continue
        try:
            image = pesc.io.read(path, lazy=True)
        except pesc.InputError:
            continue
        if path.name.startswith("pair_") or path.parent.name == "noise":
            yield path.name, np.asarray(image.data[0])
            continue
        axes = image.axes if "Z" in image.axes else image.axes.replace("Q", "Z")
        for channel in range(min(image.sizes.get("C", image.sizes.get("S", 1)), 3)):
            index = tuple(slice(None) if a in "ZYX" else channel * (a in "CS") for a in axes)
            frame = np.squeeze(image.data[index])
            side = int((MOST_VOXELS / np.prod(frame.shape[:-2])) ** 0.5)
            middle = [slice(max(n - side, 0) // 2, (n + side) // 2) for n in frame.shape[-2:]]
            if min(frame.shape[-2:]) > 16:
                yield f"{path.name}:{channel}", np.asarray(frame[(..., *middle)])


def findings(frame: np.ndarray, psf: np.ndarray, uncorrected: tuple[str, ...] = ()) -> list[str]:
    settings = Settings(uncorrected=uncorrected)
    calibration = measure([frame], psf, settings)
    if not isinstance(calibration.noise, pesc.RicianNoise):
        settings = settings.with_lamp_of(frame, psf, calibration.mask, calibration.offset)
    _, found = expose(frame, psf, settings, calibration)
    kinds = {"hot": found.hot, "blank": found.blank, "saturated": found.saturated}
    counts = [f"{where.sum()} {kind}" for kind, where in kinds.items() if where.any()]
    return counts + [note.split(",")[0] for note in (settings.lamp.notes if settings.lamp else ())]


def false_alarms(data: Path) -> None:
    widefield, count, voxels = pesc.psf.widefield(**LENS), 0, 0
    for name, frame in frames(data):
        count, voxels = count + 1, voxels + frame.size
        psfs = {f"sigma {s}": pesc.psf.gaussian((s,) * frame.ndim) for s in (1, 2)}
        if frame.ndim == 3 and any(word in name for word in WIDEFIELD_STACKS):
            psfs["widefield"] = widefield
        for label, psf in psfs.items():
            if found := findings(frame, psf):
                print(f"{name} {frame.shape}, {label}: {'; '.join(found)}", flush=True)
    print(f"{count} frames, {voxels / 1e6:.1f} million voxels")


def seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    return min(
        timeit.repeat(
            lambda: work(*arguments, **options), timer=time.process_time, repeat=9, number=1
        )
    )


def added_time() -> None:
    rng = np.random.default_rng(0)
    for shape in (256, 256), (32, 96, 96):
        psf = pesc.psf.gaussian((1.5,) * len(shape))
        scene = 2e4 * (rng.random(shape) < 0.01) + 20
        image = rng.poisson(pesc.simulate(scene, psf, bsnr=90, rng=0).image.clip(0)) + 100
        run = seconds(pesc.deconvolve, image, psf, workers=1)
        on, off = (seconds(findings, image, psf, names) for names in ((), CORRECTIONS))
        print(f"{shape}: the detectors take {(on - off) / run:.1%} of a run")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pesc.PescWarning)
    false_alarms(Path(sys.argv[1]))
    added_time()
