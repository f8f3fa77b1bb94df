"""What every solver returns.

`MIMOSolution` is the kind that the package works with. `Solution` is its form for the power of one
row, which `Problem.solution` makes for users and `as_mimo` takes back from them.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Integers, Reals
from sionna_fris.model.transmission import rate


class Solution(NamedTuple):
    """A configuration of the surface for each realisation, with the power gain that it gives.

    It is a named tuple of arrays, or of tensors if a layer made it. An index or a slice therefore
    counts its fields; `take` picks realisations.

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

    Example:
        >>> channels = fris.Channels.from_cascade([[[1], [2j], [-3]]] * 10)
        >>> fris.solve(channels, fris.Codebook.uniform(4), num_active=2)
        <Solution of 10 realisations, 2 of 3 ports on: mean gain 25 (13.98 dB), 10 certified>
    """

    w: Complexes
    f: Complexes
    ports: Integers
    codewords: Integers
    gain: Reals
    upper_bound: Reals
    certified: NDArray[np.bool_]
    iterations: Integers
    trace: Reals

    def rate(self, no: ArrayLike) -> Reals:
        """Return ``log2(1 + gain / no)`` in bit/s/Hz, for noise power `no` and unit power sent."""
        if not np.all(np.greater(no, 0)):
            raise _checks.invalid("no", no, "a noise power > 0")
        return rate(self.gain / np.asarray(no))

    def take(self, indices: slice | ArrayLike) -> "Solution":
        """Return some realisations, counted along the flattened batch, on one batch axis."""
        return Solution(*_taken(self, indices))

    def __repr__(self) -> str:
        return _summary(self, "gain")


class MIMOSolution(NamedTuple):
    """A configuration and a precoder for each realisation, with the objective's value.

    `solve` returns it for several rows, for a band, and for any objective but power. It is a named
    tuple of arrays, or of tensors if a layer made it; `take` picks realisations.

    Attributes:
        w: [..., M], the coefficient of each port, 0 where it is off; see `TwoSided` for its axes.
        ports: [..., K], the active ports, ascending and counted from 0.
        codewords: [..., K], for each active port the index into its codebook.
        value: [...], the objective; a rate is in bit/s/Hz, and over a band it is the mean.
        rates: [..., R], the rate of each row or stream, as the objective defines it.
        precoder: [..., N, S], or [..., F, N, S] over a band, with a column for each stream. Its
            squared entries sum to 1, and over a band to 1 on average, unless the objective or
            `Amplifiers` choose another power.
        upper_bound: [...], a value that no configuration exceeds. It is true but often loose, and
            infinite if none is known.
        certified: [...], whether `value` meets `upper_bound` (to one part in 1e9).
        iterations: [...], the work done, in the unit that each method states.

    Example:
        >>> channels = fris.MIMOChannels(np.eye(2), 6**0.5 * np.eye(2))
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, objective=fris.SumRate(no=1))
        <MIMOSolution of 1 realisation, 2 of 2 ports on: mean value 4, 1 certified>
    """

    w: Complexes
    ports: Integers
    codewords: Integers
    value: Reals
    rates: Reals
    precoder: Complexes
    upper_bound: Reals
    certified: NDArray[np.bool_]
    iterations: Integers

    def take(self, indices: slice | ArrayLike) -> "MIMOSolution":
        """Return some realisations, counted along the flattened batch, on one batch axis."""
        return MIMOSolution(*_taken(self, indices))

    def __repr__(self) -> str:
        return _summary(self, "value")


AnySolution = Solution | MIMOSolution


def as_mimo(solution: AnySolution) -> MIMOSolution:
    """Return either kind as a `MIMOSolution`, with None for what a user's optimizer left out."""
    fields = {name: getattr(solution, name, None) for name in MIMOSolution._fields}
    gain, beam = getattr(solution, "gain", None), getattr(solution, "f", None)
    if gain is not None:
        fields["value"], fields["rates"] = gain, gain[..., None]
    if beam is not None:
        fields["precoder"] = beam[..., None]
    return MIMOSolution._make(fields.values())


def _taken(solution: AnySolution, indices: slice | ArrayLike) -> list[np.ndarray]:
    rank, count = solution.ports.ndim - 1, math.prod(solution.ports.shape[:-1])
    rows = np.atleast_1d(np.arange(count)[indices])  # type: ignore[index]
    return [np.reshape(field, (count, *field.shape[rank:]))[rows] for field in solution]


def _summary(solution: AnySolution, measure: str) -> str:
    kind, values = type(solution).__name__, getattr(solution, measure)
    if not all(hasattr(field, "shape") for field in solution):  # As frameworks rebuild it.
        return f"{kind}({', '.join(f'{k}={v!r}' for k, v in solution._asdict().items())})"
    ports = f"{solution.ports.shape[-1]} of {solution.w.shape[-1]} ports on"
    if not (isinstance(values, np.ndarray | np.generic) and values.size):
        return f"<{kind} with the batch axes {list(values.shape)}, {ports}>"
    mean = float(values.mean())
    in_db = f" ({10 * math.log10(mean):.2f} dB)" if measure == "gain" and mean > 0 else ""
    return (
        f"<{kind} of {values.size:,} realisation{'s' * (values.size > 1)}, {ports}: "
        f"mean {measure} {mean:.4g}{in_db}, {np.count_nonzero(solution.certified):,} certified>"
    )
