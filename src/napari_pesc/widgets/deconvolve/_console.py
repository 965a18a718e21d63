"""The Deconvolve widget as one call."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

from ..._errors import InputError, PescWarning

if TYPE_CHECKING:
    from napari.layers import Image


def deconvolve_layer(
    image: Image | list[Image],
    psf: Any = "auto",
    *,
    clean_psf: bool = True,
    stop_after: int | None = None,
    **options: Any,
) -> Any:
    """Deconvolve a napari layer, as the widget does. Add the result with ``viewer.add_layer``.

    Parameters
    ----------
    image : Image layer, or a list with one for each channel
        Its axes and voxel size are read from the layer and from its file.
    psf : Image layer, anything that `deconvolve` takes, or a list with one for each channel
        A layer with another voxel size is resampled. "auto" fits the optics in the image's file,
        and where it has none estimates the blur. None denoises.
    clean_psf : bool
        Whether a PSF layer that looks measured is cleaned and centred, which a warning reports.
    stop_after : int, optional
        End after this many steps of `iterate`, as the widget's Stop button does.
    **options
        As for `deconvolve`, with `spacing` and `psf_spacing` in micrometres. For "auto",
        ``optics={"na": 1.3}`` and the like replace the file's values. ``phase=layer`` joins a
        scan with its phase. `dark`, `flat`, `read_noise` and `bad_pixels` may be layers.

    Returns
    -------
    Image layer
        With the source's shape, geometry, units, axis labels and colormap, and the run's
        settings in ``metadata["pesc"]``. It is lazy if the source is both lazy and large.
        Several channels, or the magnitude and phase of a complex result, give a list of layers.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_pesc as pesc
    >>> from napari.layers import Image
    >>> cells = Image(np.random.default_rng(0).poisson(50, (32, 32)), name="cells", scale=(2, 2))
    >>> result = pesc.deconvolve_layer(cells, Image(np.ones((3, 3))))
    >>> result.name, result.scale.tolist()
    ('cells deconvolved', [2.0, 2.0])
    """
    from ... import stacks
    from ..common._layers import unwrap
    from ._job import LayerJob, Update
    from ._result_layer import ResultLayers

    if stop_after is not None and (not isinstance(stop_after, int) or stop_after < 1):
        raise InputError(f"stop_after is {stop_after!r}. Give a whole number, at least 1.")
    job = LayerJob(image, unwrap(psf), options | ({} if clean_psf else {"clean_psf": False}))
    if job.choice.cleaning:
        notice = f"{job.choice.cleaning} Give clean_psf=False to use it as it is."
        warnings.warn(notice, PescWarning, stacklevel=2)
    shown = ResultLayers(job)
    if job.is_large and stop_after is None:
        result = stacks.deconvolve(job.image.data, job.choice.psf, **job.options)
        shown.show(Update(1.0, list(result.history), result=result), last=True)
    else:
        updates = job.updates(live=False, stop_after=stop_after)
        try:
            while True:
                shown.show(next(updates))
        except StopIteration as end:
            shown.show(end.value, last=True)
    return shown.layers if isinstance(image, list) or len(shown.layers) > 1 else shown.layers[0]
