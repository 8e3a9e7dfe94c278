"""Names for the array types in signatures. Series are laid out as ``(time, element)``."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


Memory = dict[str, np.ndarray]
"""What a running estimator carries from one step to the next."""
