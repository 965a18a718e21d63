"""A power law for the scene's spectrum, fitted through the blur."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Spectrum:
    """The scene's power, amplitude / L^exponent, L the Laplacian's symbol, in noise variances."""

    amplitude: float
    exponent: float
