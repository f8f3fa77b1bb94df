"""What every solver returns."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks


class Solution(NamedTuple):
    """A configuration of the surface for each realisation, with how good it is.

    Attributes:
        w: [..., M], the coefficient of each port, 0 where it is off.
        f: [..., N], the maximum-ratio beamformer, of unit norm.
        ports: [..., K], the active ports, ascending and counted from 0.
        codewords: [..., K], for each active port the index into its codebook.
        gain: [...], the power gain ``|effective channel @ f|^2``: the paper's ``|z|^2``.
        upper_bound: [...], a gain that no configuration exceeds.
        certified: [...], whether `gain` meets `upper_bound` (to one part in 1e9), which proves
            it optimal.
        iterations: [...], the work done, in the unit that each method states.
        trace: [..., T], the gain at the start and after each iteration. T is 0 unless the method
            was asked for it.
    """

    w: Any
    f: Any
    ports: Any
    codewords: Any
    gain: Any
    upper_bound: Any
    certified: Any
    iterations: Any
    trace: Any

    def rate(self, no: ArrayLike) -> Any:
        """Return ``log2(1 + gain / no)`` in bit/s/Hz, for noise power `no` and unit power sent."""
        if not np.all(np.greater(no, 0)):
            raise ValueError(f"no={_checks.brief(no)} is not valid: give a noise power > 0")
        return np.log1p(self.gain / np.asarray(no)) / np.log(2)
