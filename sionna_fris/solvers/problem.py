"""What every solver sees."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris.model.channels import Channels, checked_links
from sionna_fris.model.codebook import Codebook
from sionna_fris.solvers.book import book_of
from sionna_fris.solvers.compile import Integers, Reals
from sionna_fris.solvers.hashing import fingerprint
from sionna_fris.solvers.ranking import top_k_rows
from sionna_fris.solvers.solution import Solution
from sionna_fris.solvers.vectors import cascade_rows, combine_rows, mrt

CERTIFICATE_TOLERANCE = 1e-9


class Problem:
    """B realisations of: maximise ``||direct + sum_m w_m cascade[m]||^2`` with K ports on.

    `solve` makes these, one for each piece of the batch, and hands them to the method.

    Attributes:
        direct: [B, N] complex128, zeros where the direct link is blocked.
        cascade: [B, M, N] complex128, the channel through each port.
        codebook: The coefficients that a port can take.
        num_active: K.
    """

    def __init__(
        self, channels: Channels, rows: slice, codebook: Codebook, num_active: int, stop: Integers
    ) -> None:
        piece = channels.take(rows)
        bs_ris = _native(piece.bs_ris).reshape(-1, piece.num_ports, piece.num_bs_ant)
        self.cascade, self._powers = cascade_rows(bs_ris, _native(piece.ris_ue))
        self.direct = np.zeros((len(self.cascade), piece.num_bs_ant), np.complex128)
        if piece.bs_ue is not None:
            self.direct[:] = piece.bs_ue
        if not np.isfinite(self._powers.sum() + self.direct.sum()):
            checked_links(*channels)  # Names the entry.
        self.codebook = codebook
        self.num_active = num_active
        self._book = book_of(codebook)
        self._links = piece
        self._rows = rows
        self._batch_shape = channels.batch_shape
        # Long kernels return early once stop[0] is set.
        self._stop = stop

    @property
    def batch_size(self) -> int:
        """The number of realisations in this piece, B."""
        return len(self.cascade)

    @property
    def num_ports(self) -> int:
        """The number of ports, M."""
        return int(self.cascade.shape[1])

    def solution(
        self,
        ports: ArrayLike,
        codewords: ArrayLike,
        *,
        upper_bound: ArrayLike = np.inf,
        iterations: ArrayLike = 0,
        trace: ArrayLike = (),
    ) -> Solution:
        """Check a configuration for each realisation, and work out the rest of its `Solution`.

        Args:
            ports: [B, K] or [K], distinct, in any order.
            codewords: [B, K] or [K], the codeword of each of them.
            upper_bound: [B], a bound that the method has proved. The triangle inequality's is
                used where that is lower.
            iterations: [B], the work done.
            trace: [B, T], the gain along the way.
        """
        ports, codewords = self._checked(ports, codewords, self.batch_size)
        rows = np.arange(self.batch_size)
        w = np.zeros(self._powers.shape, np.complex128)
        w[rows[:, None], ports] = self.codebook.coefficients(ports, codewords)
        x, gain = combine_rows(self.direct, self.cascade, self._book, rows, ports, codewords)
        bound = np.minimum(upper_bound, self._triangle_bound())
        if not np.all(bound * (1 + 1e-6) + self._rounding() >= gain):
            raise ValueError("upper_bound is below the gain that was reached: give a valid bound")
        bound = np.maximum(bound, gain)
        return Solution(
            w=w,
            f=mrt(x),
            ports=ports,
            codewords=codewords,
            gain=gain,
            upper_bound=bound,
            certified=bound <= gain * (1 + CERTIFICATE_TOLERANCE),
            iterations=np.full(self.batch_size, iterations, np.int64),
            trace=np.full((self.batch_size, np.shape(trace)[-1]), trace, np.float64),
        )

    def _checked(self, ports: Any, codewords: Any, count: int) -> tuple[Integers, Integers]:
        """Return a feasible configuration as two [count, K] arrays, with the ports ascending."""
        shape = (count, self.num_active)
        for name, indices in (("ports", ports), ("codewords", codewords)):
            if np.shape(indices) not in (shape, shape[1:]):
                raise ValueError(f"{name} has shape {np.shape(indices)}: give {shape}, [B, K]")
        ports, codewords = np.broadcast_to(ports, shape), np.broadcast_to(codewords, shape)
        self.codebook.coefficients(ports, codewords)
        if not np.all(ports[:, 1:] > ports[:, :-1]):
            order = np.argsort(ports)
            ports, codewords = (np.take_along_axis(a, order, 1) for a in (ports, codewords))
            if np.any(ports[:, 1:] == ports[:, :-1]):
                raise ValueError(f"ports holds a port twice: give {shape[1]} distinct ports")
        if ports.size and ports.max() >= self.num_ports:
            raise ValueError(f"ports holds {ports.max()}: give indices below {self.num_ports}")
        return np.array(ports, np.int64, order="C"), np.array(codewords, np.int64, order="C")

    def _reach(self) -> Reals:
        """[B, M], the largest ||w_m v_m|| of each port."""
        return np.sqrt(self._powers) * self._book.radius

    def _triangle_bound(self) -> Reals:
        reach = self._reach()
        largest = np.take_along_axis(reach, top_k_rows(reach, self.num_active), 1)
        return (np.linalg.norm(self.direct, axis=1) + largest.sum(axis=1)) ** 2

    def _rounding(self) -> Reals:
        """[B], more than rounding can change a gain whose terms cancel."""
        return 1e-12 * self._reach().sum(axis=1) ** 2 + np.finfo(float).tiny

    def _fingerprints(self) -> Integers:
        return fingerprint(self._links.bs_ris[..., 0], self._links.ris_ue, self.direct)

    def _own_rows(self, name: str, array: np.ndarray) -> np.ndarray:
        """Return [B, P], this piece's rows of an `array` [..., P] given for the whole batch."""
        try:
            whole = np.broadcast_to(array, self._batch_shape + array.shape[-1:])
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}: give one row, or one for each realisation of "
                f"the batch {self._batch_shape}"
            ) from None
        if not self._batch_shape:
            return whole[None]
        return whole[
            np.unravel_index(np.arange(self._rows.start, self._rows.stop), whole.shape[:-1])
        ]


class Method(Protocol):
    """What `solve` takes as `method`: any function or object that maps a `Problem` to a `Solution`.

    Example:
        >>> import sionna_fris as fris
        >>> def first_ports(problem):
        ...     ports = np.arange(problem.num_active)
        ...     return problem.solution(ports, codewords=np.zeros_like(ports))
        >>> channels = fris.Scenario().sample(5, seed=0)
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, first_ports).ports[0].tolist()
        [0, 1]
    """

    def __call__(self, problem: Problem, /) -> Solution:
        """Return ``problem.solution(...)`` for the configurations chosen."""
        ...


def _native(link: np.ndarray) -> np.ndarray:
    """Return `link` in the one array type that the kernels are compiled for."""
    view = np.require(link, np.complex128, ["C", "A"]).view()
    view.flags.writeable = False
    return view
