"""Files to arrays with their axes, voxel size and optics, and back."""

from .image import Image
from .reading import read, read_series
from .settings import SavedSettings, load_settings, save_settings
from .writing import write

__all__ = [
    "Image",
    "SavedSettings",
    "load_settings",
    "read",
    "read_series",
    "save_settings",
    "write",
]
