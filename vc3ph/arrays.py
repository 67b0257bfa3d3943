"""Names for the kinds of array that pass between packages."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Phasors = NDArray[np.complexfloating]
Indices = NDArray[np.integer]
Flags = NDArray[np.bool_]
