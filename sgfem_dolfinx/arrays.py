"""Names for the array types in annotations."""

from typing import Any

import numpy.typing as npt

Floats = npt.NDArray[Any]
Ints = npt.NDArray[Any]
Mask = npt.NDArray[Any]
