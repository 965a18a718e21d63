"""The numerical core: one frame in, estimates out. Imports numpy, scipy and numba only."""
