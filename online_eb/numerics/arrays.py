"""Names for the kinds of array that the package passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bytes = NDArray[np.uint8]
Mask = NDArray[np.bool_]


def first_true(mask: Mask) -> int | None:
    """The index of the first true value, if there is one."""
    return int(mask.argmax()) if mask.any() else None


def enlarged(array: np.ndarray, rows: int) -> np.ndarray:
    """Return the array if it has so many rows, or else a larger copy that ends in zeros.

    Zeros that are never written to take no memory.
    """
    if len(array) >= rows:
        return array
    larger = np.zeros((max(rows, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def shortened(numbers: Floats, bits: int = 24) -> Floats:
    """Drop the last bits of numbers, which in a sum depend on the order of its terms."""
    fractions, exponents = np.frexp(numbers)
    return np.ldexp(np.rint(np.ldexp(fractions, bits)), exponents - bits)
