"""The one error and the one warning that the package raises about its input."""


class InputError(ValueError):
    """Unusable input. The message names the cause and the remedy."""


class PescWarning(UserWarning):
    """Doubtful input: the run goes on, but the result deserves a second look."""
