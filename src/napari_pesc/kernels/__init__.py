"""All the code that numba compiles. Tests hold each kernel to a plain form.

It imports nothing from the rest of the package, so that its own sources are the whole key of its
cache. Callers import these modules where they use them, since numba is slow to import.
"""
