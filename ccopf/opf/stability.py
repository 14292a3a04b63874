"""Whether Volt-VAR curves can oscillate together.

With α each curve's steepest slope, and X how each sensed voltage moves with each kvar while the taps are
still, the loop gain is ‖diag(α)·X‖₂. Below 1, the inverters settle even if they all jump fully to their
curves at every step.
"""

import numpy as np

from cosim.data.curves import Curves

MOST_GAIN = 0.9
"""What designed curves are held to. The rest is a margin for other loadings."""


def loop_gain(curves: Curves, kva: np.ndarray, sensed_per_kvar: np.ndarray) -> float:
    """`sensed_per_kvar` is X transposed, as a `Response` has it."""
    loop = sensed_per_kvar * (np.abs(curves.slopes).max(axis=0) * kva)
    return float(np.sqrt(np.linalg.eigvalsh(loop @ loop.T)[-1]))
