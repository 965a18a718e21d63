"""A paragraph for the methods section of a paper, from a result's provenance."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from .._errors import InputError
from ..psf import Optics
from ._record import plain
from .psf_choice import optics_text

_PAPER = "Tofighi, Bozkurt and Cetin, arXiv:1402.5818"
_METHODS = {
    "pesc": "its default method, which builds on projections onto the epigraph set of a convex "
    f"cost (PESC; {_PAPER})",
    "pesc-2014": f"projections onto the epigraph set of a convex cost, as published ({_PAPER})",
    "richardson-lucy": "the Richardson-Lucy algorithm",
}
_COSTS = {
    "auto": "the software's default",
    "tv": "total variation",
    "fv": "filtered variation",
    "l1": "the l1 norm",
    "l2": "the l2 norm",
}
_WITHOUT_A_COST = ("ftl", "richardson-lucy")
_OPTICS_SHOWN = (
    *("modality", "na", "immersion_index", "sample_index"),
    *("wavelength", "excitation", "pinhole", "sheet_thickness"),
)
_MAPS = {
    "dark": "dark frame",
    "flat": "flat field",
    "read_noise": "map of read noise",
    "bad_pixels": "mask of bad pixels",
}


def _listed(parts: Iterable[object]) -> str:
    *first, last = map(str, parts)
    return f"{', '.join(first)} and {last}" if first else last


def _by_channel(texts: Mapping[int, str]) -> str:
    """One text if all channels agree, else each with its channel."""
    if len(set(texts.values())) == 1:
        return next(iter(texts.values()))
    return "; ".join(f"channel {channel}: {text}" for channel, text in texts.items())


def _spelled_out(cost: str) -> str:
    return " ".join(_COSTS.get(word, word) for word in cost.split())


def _optics(values: Mapping[str, Any]) -> str:
    return optics_text(Optics(**{name: values.get(name) for name in _OPTICS_SHOWN}))


def _of_model(model: Mapping[str, Any]) -> str:
    if model.get("kind") == "blind":
        return "estimated from the image alone, by a trained network"
    if model.get("kind") == "kspace":
        return f"that of the k-space sampling ({model['summary']})"
    if model.get("kind") == "lens":
        fitted = any([*model.get("phase", ()), *model.get("amplitude", ())])
        how = ", with aberrations fitted to the image" * fitted
        depth = ", varying with depth" * bool(model.get("depth_rate"))
        return f"computed from the optics ({_optics(model['optics'])}){how}{depth}"
    return f"a model of the kind {model.get('kind')!r}"


def _of_origin(origin: Mapping[str, Any], channel: int) -> str:
    kind = origin.get("kind")
    if kind == "gaussian":
        widths = (f"{width:g} along {letter}" for letter, width in origin["sigma"].items())
        return f"a Gaussian with a standard deviation, in pixels, of {_listed(widths)}"
    if kind == "optics":
        return f"computed from the optics ({_optics(origin['optics'][channel])})"
    if kind == "file" and origin.get("name"):
        return f"taken from {origin['name']}" + ", cleaned and centred" * bool(origin["cleaned"])
    return "supplied by the user"


def origin_of(record: Mapping[str, Any]) -> dict[str, Any]:
    """Where a run's PSF came from, as far as its record says."""
    origin = record.get("psf_origin", record.get("psf"))  # in a layer's, "psf" is a layer's name
    return origin if isinstance(origin, dict) else {}


def _own_origin(origin: Mapping[str, Any], channel: int, restored: list[int]) -> Mapping[str, Any]:
    """Of one channel. A list of PSFs may or may not have entries for those that were kept."""
    if origin.get("kind") != "files":
        return origin
    entries = origin["channels"]
    return entries[restored.index(channel) if len(entries) == len(restored) else channel]


def _is_denoised(model: Mapping[str, Any] | None, origin: Mapping[str, Any]) -> bool:
    if model:
        return model.get("kind") == "blind" and model.get("form") in ("none", "unknown")
    return origin.get("kind") == "none"


def _channels(numbers: list[int]) -> str:
    """As the subject of a sentence, with its verb."""
    several = len(numbers) > 1
    return f"Channel{'s' * several} {_listed(numbers)} {'were' if several else 'was'}"


def _remedy(caution: Mapping[str, Any]) -> str:
    """What the default did otherwise, where it doubted the PSF."""
    if steps := caution.get("lucy_steps"):
        return f"it was restored by {steps} Richardson-Lucy iterations instead, with no regulariser"
    parts = [
        (width := caution.get("width", 1)) != 1
        and f"that was narrowed to {width:.0%} of its width",
        caution.get("damping") and "weakly transmitted frequencies were damped",
        (more := caution.get("smoothing", 1)) != 1 and f"the smoothing was raised {more:g}-fold",
    ]
    return _listed(filter(None, parts)) if any(parts) else ""


def _voxel(settings: Mapping[str, Any], origin: Mapping[str, Any], models: Iterable[Any]) -> str:
    """The shell and the widgets give micrometres, as a lens needs them. A script may give any."""
    if (spacing := settings.get("spacing")) is None:
        return ""
    sizes, axes = spacing if isinstance(spacing, list) else [spacing], settings.get("axes") or ""
    orders = [
        axes,
        *("".join(a for a in axes if a in x) for x in (settings.get("psf_axes") or "", "ZYX")),
    ]
    letters = next(
        (x for x in orders if len(x) == len(sizes)), "ZYX"[-len(sizes) :].rjust(len(sizes))
    )
    steps = {a.lower(): size for a, size in zip(letters, sizes, strict=True) if a in "ZYX"}
    lens = any(model and model.get("kind") == "lens" for model in models)
    shape_only = steps.get("x") == 1 and not lens
    unit, factor = (" mm", 1e-3) if min(steps.values()) >= 100 else (" µm", 1.0)
    unit, factor = (unit, factor) if lens or (origin and not shape_only) else ("", 1.0)
    lengths = " × ".join(f"{size * factor:.4g}" for size in steps.values())
    order = f" ({', '.join(steps)})" * (len(sizes) > 1)
    return f"The voxel size was {lengths}{unit}{order}{', in no stated unit' * (not unit)}."


def _sentences(record: Mapping[str, Any]) -> Iterator[str]:
    settings, origin = record.get("settings", {}), origin_of(record)
    kept = record.get("kept") or origin.get("kept") or []
    noise = record.get("noise") or []
    noise = noise if isinstance(noise, list) else [noise]
    channels = [c for c in range(len(noise) + len(kept)) if c not in kept]

    method, version = settings.get("method"), record.get("package_version")
    using = f", using {_METHODS.get(method, f'the method {method!r}')}" * bool(method)
    models = dict(zip(channels, record.get("psf_models") or [], strict=False))
    origins = {c: _own_origin(origin, c, channels) for c in channels}
    denoised = [c for c in channels if _is_denoised(models.get(c), origins[c])]
    verb = "deconvolved" if origin or any(models.values()) else "restored"
    verb = "denoised" if origin.get("kind") == "none" or denoised == channels != [] else verb
    some = bool(denoised) and verb == "deconvolved"
    software = f"with napari-pesc{f' {version}' * bool(version)}{using}"
    yield f"The image was {'restored' if some else verb} {software}."
    sharpened = [c for c in channels if c not in denoised]
    if some:
        yield f"{_channels(sharpened)} deconvolved."
        yield f"{_channels(denoised)} only denoised."
    if any(models.get(c) for c in denoised):
        yield "No blur could be measured in what was only denoised."
    if kept:
        yield f"{_channels(kept)} left unchanged."
    if voxel := _voxel(settings, origin, models.values()):
        yield voxel

    if verb == "deconvolved" and sharpened:
        found = {
            c: _of_model(models[c]) if models.get(c) else _of_origin(origins[c], c)
            for c in sharpened
        }
        text = _by_channel(found)
        yield f"The point spread function was{':' * text.startswith('channel')} {text}."
    for channel, caution in zip(channels, record.get("caution") or [], strict=False):
        if remedy := _remedy(caution):
            whose = f"Channel {channel}" if len(channels) + len(kept) > 1 else "The image"
            yield f"{whose} did not bear its point spread function out, so {remedy}."
    if noise:
        how = ", estimated from the image," * (settings.get("noise", ...) is None)
        yield f"The noise model{how} was: {_by_channel(dict(zip(channels, noise, strict=True)))}."
    costs = dict(zip(channels, record.get("cost") or [], strict=False))
    if costs and method not in _WITHOUT_A_COST:
        named = _by_channel({c: _spelled_out(str(cost)) for c, cost in costs.items()})
        strength = settings.get("strength")
        level = ", at the automatic level" if strength == 1 else ""
        level = level or (f", at {strength:g} times the automatic strength" if strength else "")
        yield f"The regulariser was{':' * named.startswith('channel')} {named}{level}."
    if method == "pesc" and settings.get("cost") == "auto":
        yield (
            "The regulariser's weights were set for each voxel by a small neural network, with the "
            "learned weights that come with this version."
        )
    if maps := [title for name, title in _MAPS.items() if settings.get(name)]:
        yield f"The image model included the camera's {_listed(maps)}."
    if settings.get("boundary") == "periodic":
        yield "The borders were treated as periodic."
    if count := record.get("iterations"):
        endings: dict[Any, str] = {True: " and converged", False: " and did not converge"}
        ending = endings.get(record.get("converged"), "")
        yield f"The run took at most {count} iterations per frame{ending}."
    if stored := record.get("stored"):
        offset = f" and adding {stored['offset']:.10g}" * bool(stored["offset"])
        back = f"; multiplying by {stored['scale']:.10g}{offset} gives counts"
        yield f"The result was rounded to 16 bits{back * (stored['scale'] != 1 or bool(offset))}."
    if record.get("findings"):
        yield "What the run found and corrected is listed in the provenance of the result."


def methods_text(provenance: Mapping[str, Any]) -> str:
    """A paragraph on how a result was made, for a paper. It says only what the record holds.

    Parameters
    ----------
    provenance : dict
        The `provenance` of a result that was read from a file, or a result layer's
        ``metadata["pesc"]``.

    Examples
    --------
    >>> methods_text({"kind": "result", "settings": {"method": "richardson-lucy"}})
    'The image was restored with napari-pesc, using the Richardson-Lucy algorithm.'
    """
    record = plain(provenance)
    if not isinstance(record, dict) or record.get("kind") != "result":
        raise InputError("This has no record of a run. Choose a result that napari-pesc wrote.")
    try:
        text = " ".join(_sentences(record))
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError("The record of the run is damaged, so no text can be made.") from error
    return text + " Channels are counted from 0." * bool(re.search(r"hannels? \d", text))
