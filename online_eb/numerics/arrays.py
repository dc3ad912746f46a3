"""Names for the kinds of array that the package passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def first_true(mask: Mask) -> int | None:
    """The index of the first true value, if there is one."""
    return int(mask.argmax()) if mask.any() else None
