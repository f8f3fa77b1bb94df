"""The three links on the frequencies that a surface is configured for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris.layers.base import cast_links
from sionna_fris.model.channels import Channels, Links, MIMOChannels, stacked
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor
from sionna_fris.shim.dispatch import scaled

# From F indices to the links in complex128: [B, F, 1, M, N], [B, F, U, A, M] and, if there is a
# direct one, [B, F, U, A, N].
Responses = Callable[[Tensor], list[Tensor]]
# Entries for each port that exist at one time.
_PIECE_LENGTH = 512
# Correlated ports make the Gram matrix singular. Each vector's power is raised by this fraction,
# which is above the rounding in float64 and under the tolerance of `Solution.certified`.
_RIDGE = 1e-11


class _StandIn(Channels):
    """Flat channels that have the gain of a band, from antennas that do not exist."""

    __slots__ = ()

    is_stand_in = True


class Spectrum(NamedTuple):
    """The pipeline's `Band`: the links at their first time step, as the objective sees them.

    Attributes:
        responses: Works the links out where they are asked for.
        size: The number of frequencies.
        cdtype: That of the link.
        ue_weights: [U or 1, A, S], which turn each user's A antennas into S rows, or None.
    """

    responses: Responses
    size: int
    cdtype: str
    ue_weights: NDArray[np.complex128] | None = None

    def at(self, indices: ArrayLike | Tensor) -> MIMOChannels:
        links = list(map(backend.stop_gradient, self.responses(backend.cast(indices, "int64"))))
        if self.ue_weights is not None:
            users, antennas = links[1].shape[2:4]
            if len(self.ue_weights) not in (1, users) or self.ue_weights.shape[1] != antennas:
                raise ValueError(
                    f"ue_weights does not fit {users} users of {antennas} antennas each: "
                    f"give [{antennas}, streams] or [{users}, {antennas}, streams]"
                )
            weights = backend.cast(self.ue_weights.swapaxes(1, 2), "complex128")
            links[1:] = [weights @ link for link in links[1:]]
        user_by_user = [backend.merge_axes(link, 2) for link in links]
        return MIMOChannels._make([*user_by_user, None][:3])

    def rounded(self, links: Links) -> Links:
        return cast_links(links, self.cdtype)

    def holding(self, links: Links) -> "Spectrum":
        of_one_user = [link[:, :, None] for link in links if link is not None]
        return Spectrum(stored_responses(of_one_user), links.ris_ue.shape[1], self.cdtype)

    def equivalent(self) -> Channels:
        """Return channels whose gain is the power of all antennas and rows, averaged over the band.

        Stacking those three axes gives the solvers' vectors c and v_m. They can be very long, but
        the gain depends on their inner products alone, and vectors of M + 1 entries can have the
        same ones: the rows of the Cholesky factor of their Gram matrix.
        """
        sample = self.at([0])
        num_ports, per_frequency = sample.num_ports, sample.num_rows * sample.num_bs_ant
        if per_frequency * self.size <= num_ports + 1:
            rows = _vectors(self.at(np.arange(self.size)))
        else:
            at_once = _PIECE_LENGTH // min(per_frequency, num_ports)
            rows = _factor(self._gram(max(at_once, 1)))
        rows = backend.cast(scaled(rows, self.size**-0.5), self.cdtype)
        cascade, direct = rows[:, -num_ports:], None if sample.bs_ue is None else rows[:, 0]
        return _StandIn(cascade, backend.ones_like(cascade[..., 0]), direct)

    def _gram(self, at_once: int) -> Tensor:
        """Return [B, V, V], the inner products of the `_vectors`, summed piece by piece."""
        first = self.size % at_once or at_once  # The pieces of a loop must be equally long.
        gram = _inner_products(self.at(np.arange(first)))
        if first == self.size:
            return gram

        def add_piece(state: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
            piece, total = state
            return piece + at_once, total + _inner_products(self.at(piece))

        start = backend.arange(at_once) + first, gram
        return backend.while_loop(lambda state: state[0][0] < self.size, add_piece, start)[1]


def stored_responses(links: list[Tensor]) -> Responses:
    """Return the responses of `links` that are given whole."""

    def responses(indices: Tensor) -> list[Tensor]:
        swap = (1, 0, 2, 3, 4)
        chosen = [backend.take(backend.transpose(link, swap), indices) for link in links]
        return [backend.cast(backend.transpose(link, swap), "complex128") for link in chosen]

    return responses


def _vectors(links: MIMOChannels) -> Tensor:
    """Return [B, V, F R N]: the direct link, if any, then the channel through each port."""
    cascade, _, direct = stacked(links)
    return cascade if direct is None else backend.concat([direct[:, None], cascade], 1)


def _inner_products(links: MIMOChannels) -> Tensor:
    """Return [B, V, V], by whichever way forms less for each port: R N entries, or M."""
    if links.num_rows * links.num_bs_ant <= links.num_ports:
        return _outer(_vectors(links))
    # A port's channel is the outer product of its two links, so inner products factor.
    bs_ris, ris_ue, bs_ue = links
    ports = backend.reduce_sum(_outer(bs_ris) * _outer(backend.matrix_transpose(ris_ue)), 1)
    if bs_ue is None:
        return ports
    mixed = backend.conj(ris_ue) * (bs_ue @ backend.conj(backend.matrix_transpose(bs_ris)))
    cross = backend.reduce_sum(mixed, (1, 2))
    own = backend.reduce_sum(bs_ue * backend.conj(bs_ue), (1, 2, 3))
    first = backend.concat([own[:, None], cross], 1)
    others = backend.concat([backend.conj(cross)[..., None], ports], 2)
    return backend.concat([first[:, None], others], 1)


def _outer(rows: Tensor) -> Tensor:
    return rows @ backend.conj(backend.matrix_transpose(rows))


def _factor(gram: Tensor) -> Tensor:
    """Return [B, V, V], rows with the inner products `gram`, however unequal their lengths."""
    identity = backend.cast(np.eye(gram.shape[-1]), "float64")
    lengths = backend.sqrt(backend.reduce_sum(backend.real(gram) * identity, -1, True))
    inverse = 1 / backend.where(lengths > 0, lengths, backend.ones_like(lengths))
    cosines = scaled(gram, inverse * backend.transpose(inverse, (0, 2, 1)))
    ridge = backend.cast(_RIDGE * identity, "complex128")
    return scaled(backend.cholesky(cosines + ridge), lengths)
