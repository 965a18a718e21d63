"""From the values in a file to `Optics`, leaving out what is not stated or cannot be true."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any, NamedTuple

from ._units import positive

if TYPE_CHECKING:
    from ..psf import Optics

BAND_NOTE = "Each emission wavelength is taken as the middle of its detector's band."

_IMMERSION = {"air": 1.0, "dry": 1.0, "water": 1.333, "glyc": 1.47, "sil": 1.406, "oil": 1.518}
_MODALITY = {
    "multiphoton": "two-photon",
    "twophoton": "two-photon",
    "spim": "light-sheet",
    "lightsheet": "light-sheet",
    "spinningdis": "spinning-disk",
    "confocal": "confocal",
    "laserscan": "confocal",
    "widefield": "widefield",
}
# As an objective's barrel spells them: "Plan Apo VC 60x WI", "C-Apochromat 40x/1.20 W Korr".
_ON_THE_BARREL = {
    **{"oil": "oil", "w": "water", "wi": "water", "water": "water"},
    **{"glyc": "glycerol", "sil": "silicone"},
}
# The magnification between a scan head's pinhole and the objective's own image. Leica's follows
# from the SP8's files, which state the pinhole in both units. The others sit in that image.
_RELAYS = {r"\bSP ?8\b": 3.0, r"\bNikon[ _](A1|C1|C2)": 1.0}

INFRARED_NM = 690  # a laser beyond this that lies above the emission excites by two photons
_MOST_NA, _MOST_INDEX, _MOST_AIRY_UNITS = 1.7, 2.5, 15
_ONLY_OIL = 1.36  # no water, glycerol or silicone objective has a higher NA


class Stated(NamedTuple):
    optics: Optics
    doubts: tuple[str, ...]  # a sentence for each value that was not believed


def _lookup(table: dict[str, Any], text: object) -> Any:
    letters = "".join(filter(str.isalpha, str(text).lower()))
    return next((value for word, value in table.items() if word in letters), None)


def _wavelength(nanometres: Any) -> float | None:
    value = positive(nanometres)
    return value / 1000 if value and 100 < value < 3000 else None


def immersion_on(objective: object) -> str:
    """The medium in an objective's name, if that has just one."""
    words = re.findall(r"[a-z]+", str(objective).lower())
    named = {_ON_THE_BARREL[word] for word in words if word in _ON_THE_BARREL}
    return named.pop() if len(named) == 1 else ""


def relay_of(scan_head: str) -> float | None:
    """The magnification in front of the pinhole, for a scan head of which that is known."""
    return next((v for name, v in _RELAYS.items() if re.search(name, scan_head, re.I)), None)


def _index(na: float | None, stated: Any, named: object, doubts: list[str]) -> float | None:
    """Programs leave the index at 1 until someone enters it, and no lens has an NA above it."""
    found = [index for index in (positive(stated), _lookup(_IMMERSION, named)) if index]
    possible = [index for index in found if 1 <= index <= _MOST_INDEX and index > (na or 0)]
    if not found or possible[:1] == found[:1]:
        return next(iter(found), None)
    oil = na and _ONLY_OIL < na < _IMMERSION["oil"]
    index = possible[0] if possible else _IMMERSION["oil"] if oil else None
    doubts.append(
        f"The file's immersion index of {found[0]:g} is impossible"
        + (f" with an NA of {na:g}" if na else "")
        + (f": assumed {index:g}." if index else ", and is left out. Give the right one.")
    )
    return index


def stated_optics(
    *,
    na: Any = None,
    emission_nm: Any = None,
    excitation_nm: Any = None,
    immersion_index: Any = None,
    immersion: object = "",
    mode: object = "",
    pinhole_airy: Any = None,
    pinhole_um: Any = None,
    magnification: Any = None,
    relay: float | None = None,
    depletion_nm: Any = None,
) -> Stated:
    """`immersion` and `mode` are the file's words.

    `pinhole_um` is the physical diameter. It is used only with the objective's `magnification`
    and that of the scan head's `relay`, which is 1 for a spinning disk unless it is given.
    """
    from ..psf import Optics
    from ..psf._optics import WITH_PINHOLE

    aperture, doubts = positive(na), list[str]()
    if aperture and aperture > _MOST_NA:
        doubts.append(f"The file's NA of {aperture:g} is impossible, and is left out.")
        aperture = None
    emission, excitation = _wavelength(emission_nm), _wavelength(excitation_nm)
    modality = "sted" if "sted" in str(mode).lower().split() else _lookup(_MODALITY, mode)
    if emission and excitation and excitation > emission and modality != "two-photon":
        if excitation * 1000 > INFRARED_NM and modality in (None, "confocal"):
            modality = "two-photon"
        elif modality in WITH_PINHOLE:
            doubts.append("The file's excitation is longer than its emission, and is left out.")
            excitation = None
    pinhole = None
    if modality in WITH_PINHOLE:
        pinhole, diameter = positive(pinhole_airy), positive(pinhole_um)
        relay = relay or (1.0 if modality == "spinning-disk" else None)
        if pinhole is None and diameter and aperture and emission:
            if relay and (power := positive(magnification)):
                pinhole = diameter / (power * relay) / (1.22 * emission / aperture)
            else:
                doubts.append(
                    f"The pinhole of {diameter:.3g} µm is left out, as the magnification in front "
                    "of it is unknown. Give it in Airy units if it is far from 1."
                )
        if pinhole and pinhole > _MOST_AIRY_UNITS:
            doubts.append(f"The pinhole is wide open: assumed {_MOST_AIRY_UNITS} Airy units.")
            pinhole = _MOST_AIRY_UNITS
    optics = Optics(
        na=aperture,
        wavelength=emission,
        excitation=excitation,
        immersion_index=_index(aperture, immersion_index, immersion, doubts),
        pinhole=pinhole,
        modality=modality,
        depletion=_wavelength(depletion_nm) if modality == "sted" else None,
    )
    return Stated(optics, tuple(doubts))


def any_stated(optics: list[Optics]) -> tuple[Optics, ...]:
    """The channels' optics, or none if the file says nothing about any of them."""
    return tuple(optics) if any(entry != type(entry)() for entry in optics) else ()
