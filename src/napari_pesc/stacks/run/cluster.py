"""Finding the dask.distributed cluster that is in use, without importing it."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any


def dask_worker() -> Any:
    """The one that this runs on, if any."""
    with suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker()


def active_client() -> Any:
    """The one that dask would use; none in a task, whose waiting could block the whole cluster."""
    if "distributed" in sys.modules and not dask_worker():
        client = getattr(sys.modules["dask"].base.get_scheduler(), "__self__", None)
        return client if isinstance(client, sys.modules["distributed"].Client) else None
