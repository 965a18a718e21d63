"""The tags that hold for one frame of a DICOM file, public or a maker's own."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag
from pydicom.values import convert_value


class Private(NamedTuple):
    """A maker's tag. The numbers are those in dcm2niix's notes on each maker."""

    maker: str  # how Manufacturer begins
    creator: str
    group: int
    element: int
    vr: str
    block: int = 0x10  # where the maker puts it, for files that have lost the creator


_SIEMENS, _SIEMENS_CSA = ("SIEMENS", "SIEMENS MR HEADER"), ("SIEMENS", "SIEMENS CSA HEADER")
_XA_SERIES, _XA_IMAGE = ("SIEMENS", "SIEMENS MR SDS 01"), ("SIEMENS", "SIEMENS MR SDI 02")
_PHILIPS, _PHILIPS_MR = (
    ("PHILIPS", "Philips Imaging DD 001"),
    ("PHILIPS", "Philips MR Imaging DD 001"),
)
_GE, _GE_ACQUISITION = ("GE", "GEMS_PARM_01"), ("GE", "GEMS_ACQU_01")
_UIH = ("UIH", "Image Private Header")

SIEMENS_TILES = Private(*_SIEMENS, 0x0019, 0x0A, "US")
SIEMENS_B_VALUE = Private(*_SIEMENS, 0x0019, 0x0C, "IS")
SIEMENS_GRADIENT = Private(*_SIEMENS, 0x0019, 0x0E, "FD")
SIEMENS_IMAGE_HEADER = Private(*_SIEMENS_CSA, 0x0029, 0x10, "OB")
SIEMENS_SERIES_HEADER = Private(*_SIEMENS_CSA, 0x0029, 0x20, "OB")
SIEMENS_PHASE_BANDWIDTH = Private(*_SIEMENS, 0x0019, 0x28, "FD")
# From XA on there is no CSA header. An enhanced file nests these in its functional groups.
XA_PROTOCOL = Private(*_XA_SERIES, 0x0021, 0x19, "OB")
XA_PHASE_POSITIVE = Private(*_XA_IMAGE, 0x0021, 0x1C, "IS", 0x11)
XA_PHASE_BANDWIDTH = Private(*_XA_IMAGE, 0x0021, 0x53, "FD", 0x11)
_XA_GROUPS = {
    _XA_SERIES[1]: Private(*_XA_SERIES, 0x0021, 0xFE, "SQ"),
    _XA_IMAGE[1]: Private(*_XA_IMAGE, 0x0021, 0xFE, "SQ", 0x11),
}
PHILIPS_B_VALUE = Private(*_PHILIPS, 0x2001, 0x03, "FL")
PHILIPS_COMPONENT = Private(*_PHILIPS_MR, 0x2005, 0x11, "CS")
PHILIPS_GRADIENT = [Private(*_PHILIPS_MR, 0x2005, n, "FL") for n in (0xB0, 0xB1, 0xB2)]
GE_COMPONENT = Private(*_GE, 0x0043, 0x2F, "SS")
GE_B_VALUE = Private(*_GE, 0x0043, 0x39, "IS")
GE_GROUP_DELAY = Private(*_GE, 0x0043, 0x7C, "FL")
GE_GRADIENT = [Private(*_GE_ACQUISITION, 0x0019, n, "DS") for n in (0xBB, 0xBC, 0xBD)]
GE_SEQUENCE = Private(*_GE_ACQUISITION, 0x0019, 0x9C, "LO")
GE_INTERNAL_SEQUENCE = Private(*_GE_ACQUISITION, 0x0019, 0x9E, "LO")
GE_POLARITY_MODE = Private(*_GE_ACQUISITION, 0x0019, 0xB3, "DS")
UIH_B_VALUE = Private(*_UIH, 0x0065, 0x09, "FD")
UIH_GRADIENT = Private(*_UIH, 0x0065, 0x37, "FD")
UIH_TILES = Private(*_UIH, 0x0065, 0x50, "DS")
UIH_SLICES = Private(*_UIH, 0x0065, 0x51, "SQ")

# The functional groups of an enhanced file that describe the frame itself.
_GROUPS = (
    *("FrameContentSequence", "PlanePositionSequence", "PlaneOrientationSequence"),
    *("PixelMeasuresSequence", "PixelValueTransformationSequence", "MRImageFrameTypeSequence"),
    *("MREchoSequence", "MRTimingAndRelatedParametersSequence", "MRFOVGeometrySequence"),
    *("MRModifierSequence", "MRDiffusionSequence", "CardiacSynchronizationSequence"),
)
_PROTOCOL_LINE = re.compile(rb"\nsKSpace\.(\w+)\s*=\s*(0x[0-9a-fA-F]+|[\d.]+)")


def floats(value: Any, count: int) -> tuple[float, ...]:
    """`count` finite numbers, or none."""
    try:
        numbers = tuple(map(float, value))
    except (TypeError, ValueError):
        return ()
    return numbers if len(numbers) == count and np.isfinite(numbers).all() else ()


def number(value: Any) -> float | None:
    """The value, or the first of several, if it is a finite number."""
    first = next(iter(value), None) if np.iterable(value) and not isinstance(value, str) else value
    return next(iter(floats([first], 1)), None)


class Tags:
    """Call it with keywords or `Private` tags, for the value of the first that is there."""

    def __init__(self, dataset: Any, index: int) -> None:
        own = dataset.get("PerFrameFunctionalGroupsSequence") or ()
        groups = [*own[index : index + 1], *(dataset.get("SharedFunctionalGroupsSequence") or ())]
        items = [group.get(name)[0] for group in groups for name in _GROUPS if group.get(name)]
        nested = [item.get("DiffusionGradientDirectionSequence") for item in items]
        self.dataset, self._groups = dataset, groups
        # An enhanced file keeps in functional groups what a classic one has at the top level.
        self._grouped = {
            element.keyword: element.value
            for item in reversed([*items, *(found[0] for found in nested if found)])
            for element in item
            if not element.is_empty
        }

    def __call__(self, *names: str | Private) -> Any:
        for name in names:
            if isinstance(name, Private):
                value = self._private(name)
            else:
                value = self._grouped.get(name, self.dataset.get(name))
            if value not in (None, "", []):
                return value
        return None

    def _private(self, tag: Private) -> Any:
        holders = []
        if nest := _XA_GROUPS.get(tag.creator):
            holders = [item for group in self._groups for item in self._in(group, nest) or ()]
        values = (self._in(holder, tag) for holder in [*holders, self.dataset])
        return next((value for value in values if value is not None), None)

    def _in(self, dataset: Any, tag: Private) -> Any:
        """Anonymisers drop either the creator or the manufacturer, and exports the tag's type."""
        block = tag.block
        creators = (dataset.get(Tag(tag.group, n)) for n in range(0x10, 0x18))
        own = [one.tag.element for one in creators if one and one.value == tag.creator]
        if own:
            block = own[0]
        elif not str(self.dataset.get("Manufacturer")).upper().startswith(tag.maker):
            return None
        with suppress(Exception):  # pydicom raises many kinds for a value of another type
            element = dataset[tag.group, block << 8 | tag.element]
            if element.VR != "UN" or tag.vr == "OB":
                return element.value
            raw = RawDataElement(
                element.tag, tag.vr, len(element.value), element.value, 0, True, True
            )
            return convert_value(tag.vr, raw)
        return None

    @cached_property
    def _siemens_header(self) -> dict[str, Any]:
        if not (content := self(SIEMENS_IMAGE_HEADER)):
            return {}
        with warnings.catch_warnings(action="ignore"):  # the package calls itself experimental
            from nibabel.nicom import csareader
        with suppress(Exception):  # anonymisers blank it in many ways
            return csareader.read(content)["tags"]
        return {}

    def siemens(self, name: str) -> list[Any]:
        """The values of a field in Siemens's CSA header of the image."""
        return self._siemens_header.get(name, {}).get("items", [])

    def siemens_kspace(self) -> dict[str, float]:
        """The k-space settings in the text of Siemens's protocol."""
        lines = _PROTOCOL_LINE.findall(self(SIEMENS_SERIES_HEADER, XA_PROTOCOL) or b"")
        return {
            name.decode(): int(value, 16)
            if value.startswith(b"0x")
            else number(value.decode()) or 0
            for name, value in lines
        }
