"""Noise models, and their estimation from a blurred image."""

from .models import CameraNoise, GaussianNoise, Noise, RicianNoise

__all__ = ["CameraNoise", "GaussianNoise", "Noise", "RicianNoise"]
