"""Patches and planes that no scene could have given through the PSF.

The blur spreads all that is real into its neighbours: a skirt. What stands far out of its
neighbours' prediction with no skirt was added after the lens, or belongs elsewhere. Under a noise
model with heavy tails its weight is next to nothing, so it is left out of the fit.
"""
