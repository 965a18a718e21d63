"""A table of objects in a layer's features, which have one row for each label or point."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...reporting.review import Table

_OURS = "pesc_columns"  # in the layer's metadata: the features that the last measurement wrote
_OF_EACH_FRAME = ("light", "error")


def _wide(table: Table, by_point: bool) -> Any:
    """With a column for each channel and time point, such as "light (channel 1, t 3)"."""
    import pandas as pd

    rows = pd.DataFrame(table)
    keys = list(rows.columns[1 : rows.columns.get_loc("light")])
    keys = [key for key in keys if rows.groupby("label")[key].nunique().max() > 1]
    wide = rows.drop_duplicates("label").set_index("label")
    if keys:
        wide = wide.drop(columns=[*keys, *_OF_EACH_FRAME, "channel name"], errors="ignore")
        each = rows.pivot(index="label", columns=keys, values=list(_OF_EACH_FRAME))
        each.columns = [
            f"{name} ({', '.join(f'{key} {n}' for key, n in zip(keys, at, strict=True))})"
            for name, *at in each.columns
        ]
        wide = each.join(wide)
    return wide.set_axis(wide.index - by_point)


def store(layer: Any, table: Table) -> None:
    """The user's own features stay. Those of an earlier measurement go."""
    from napari.layers import Points

    by_point = isinstance(layer, Points)
    own = layer.features.drop(columns=layer.metadata.get(_OURS, []), errors="ignore")
    wide = _wide(table, by_point)
    wide = wide.rename(columns={name: f"{name} (measured)" for name in own.columns})
    if by_point:
        layer.features = own.reset_index(drop=True).join(wide)
    else:
        # napari finds a label's row by the column "index", or else by its number.
        own = own.set_index("index") if "index" in own else own
        joined = own.join(wide, how="outer") if len(own.columns) else wide
        layer.features = joined.set_axis(np.asarray(joined.index)).reset_index(names="index")
    layer.metadata[_OURS] = list(wide.columns)
