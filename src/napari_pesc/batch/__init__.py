"""Restoring many files: what the shell and the Batch widget share. For the plugin's own use."""

from .inputs import Input, find_inputs, joined, numbered_planes, with_partner
from .outputs import name_outputs, protect
from .running import FileNews, FileOrder, Outcome, run

__all__ = [
    "FileNews",
    "FileOrder",
    "Input",
    "Outcome",
    "find_inputs",
    "joined",
    "name_outputs",
    "numbered_planes",
    "protect",
    "run",
    "with_partner",
]
