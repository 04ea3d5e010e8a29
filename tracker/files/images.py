"""One image, from the bytes of a `.npy` or FITS file."""

import io
import warnings

import numpy as np

from tracker.arrays import Array
from tracker.errors import InputError, need_extra
from tracker.files.formats import FITS, GZIP, NPY, format_of


def read_image(data: bytes, name: str) -> Array:
    kind = format_of(data)
    if kind not in (NPY, FITS, GZIP):
        raise InputError(f"{name} is not a .npy or FITS image" + f", but in the format {kind}" * bool(kind))
    fits = None if kind == NPY else need_extra("astropy.io.fits", "fits")
    try:
        with warnings.catch_warnings(action="ignore"):
            image = np.array(fits.getdata(io.BytesIO(data)) if fits else np.load(io.BytesIO(data), allow_pickle=False))
    except Exception as error:  # both raise many kinds
        raise InputError(f"{name} is damaged, or has no image: {error}") from None
    return image[0] if image.ndim == 3 and len(image) == 1 else image
