"""The means and covariances of a scenario's links, as a linear estimator needs them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris.model.channels import Channels, Links
from sionna_fris.model.fading import Fading
from sionna_fris.model.propagation import UserLink
from sionna_fris.shim.dispatch import Complexes

# In wavelengths. Over a wider disc the line of sight turns so often that its mean is taken as zero.
_WIDEST_COHERENT_DISC = 10


@dataclass(frozen=True, eq=False)
class Moments:
    r"""The first two moments of the links to each of R rows, from `Scenario.moments`.

    A covariance is :math:`E[(x - Ex)(x - Ex)^H]`. For users in discs it is over their places too.
    The correlation that a user's place then causes between its two links is left out.

    Attributes:
        bs_ris_mean: [M, N].
        bs_ris_covariance: [M, M], of each antenna's column. The columns are independent.
        ris_ue_mean: [R, M].
        ris_ue_covariance: [R, M, M].
        bs_ue_mean: [R, N], or None if the direct link is blocked.
        bs_ue_covariance: [R, N, N], or None likewise.

    Example:
        >>> scenario = fris.Scenario(rician_factor_db=-np.inf)
        >>> scenario.moments()
        <Moments of 64 ports, 16 antennas and 1 row>
        >>> first, second, _ = scenario.path_gains
        >>> covariance = scenario.moments().cascade_covariance()[0]
        >>> np.allclose(covariance / (first * second), scenario.surface.correlation**2)
        True
    """

    bs_ris_mean: NDArray[np.complex128]
    bs_ris_covariance: NDArray[np.float64 | np.complex128]
    ris_ue_mean: NDArray[np.complex128]
    ris_ue_covariance: NDArray[np.complex128]
    bs_ue_mean: NDArray[np.complex128] | None
    bs_ue_covariance: NDArray[np.complex128] | None

    def __repr__(self) -> str:
        (ports, antennas), rows = self.bs_ris_mean.shape, len(self.ris_ue_mean)
        return f"<Moments of {ports} ports, {antennas} antennas and {rows} row{'s' * (rows > 1)}>"

    def mean_power(self) -> Channels:
        """Return stand-in channels whose gain is the mean power of all rows, under every w.

        That is a quadratic form in [1, w], and they are a root of its matrix. `solve` takes the
        moments in their place.

        Example:
            >>> scenario = fris.Scenario(num_bs_ant=1)
            >>> h = scenario.moments().mean_power().effective(np.zeros(64))
            >>> round(float(np.sum(abs(h) ** 2) / scenario.reference_gain), 6)
            1.0
        """
        direct = 0 if self.bs_ue_mean is None else self.bs_ue_mean
        mean = np.insert(self.cascade_mean(), 0, direct, axis=1)
        form = np.einsum("rmn,rkn->mk", mean, mean.conj())
        form[1:, 1:] += mean.shape[2] * self.cascade_covariance().sum(0)
        if self.bs_ue_covariance is not None:
            form[0, 0] += np.einsum("rnn->", self.bs_ue_covariance)
        # A strong direct link must not drown the ports in its rounding.
        sizes = np.sqrt(np.diag(form).real)[:, None] + np.finfo(float).tiny ** 0.5
        root = sizes * root_of(form / (sizes * sizes.T))
        return Channels.from_cascade(root[1:], root[0])

    def cascade_mean(self) -> NDArray[np.complex128]:
        """Return [R, M, N], the mean of the cascade.

        Example:
            >>> bool(fris.Scenario().moments().cascade_mean().any())  # The second hop is Rayleigh.
            False
        """
        return self.ris_ue_mean[..., None] * self.bs_ris_mean

    def cascade_covariance(
        self, antenna: int | None = None, other: int | None = None
    ) -> NDArray[np.complex128]:
        r"""Return [R, M, M], the covariance over the ports of the cascade from one antenna.

        With :math:`\mu` and :math:`C` the mean and covariance of ``ris_ue``, :math:`a_n` and
        :math:`S` those of column n of ``bs_ris``, and products taken entry by entry, that of
        antennas n and k is

        .. math:: C \circ a_n a_k^H + \delta_{nk} (C + \mu \mu^H) \circ S.

        Args:
            antenna: The antenna n, or None for the mean over all antennas.
            other: The antenna k. It is n unless given.

        Example:
            >>> fris.Scenario(num_users=2).moments().cascade_covariance(0, other=1).shape
            (2, 64, 64)
        """
        if antenna is None and other is not None:
            raise ValueError(f"other={other} is given without antenna: give both")
        means = self.bs_ris_mean
        every = np.arange(means.shape[1])
        first = every if antenna is None else every[[antenna]]
        second = first if other is None else every[[other]]
        covariance = self.ris_ue_covariance * (means[:, first] @ means[:, second].conj().T)
        if first[0] != second[0]:
            return covariance
        power = self.ris_ue_covariance + _outer(self.ris_ue_mean)
        return covariance / len(first) + power * self.bs_ris_covariance


def root_of(covariance: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Return A with ``A @ A^H = covariance``, with no more columns than its rank, but one."""
    powers, modes = np.linalg.eigh(covariance)
    rank = max(int(np.sum(powers > 1e-14 * powers[-1])), 1)
    return modes[:, -rank:] * np.sqrt(np.abs(powers[-rank:]))


def moments_of(fading: Fading) -> Moments:
    """Return the moments of the links that `fading` draws."""
    surface, num_bs_ant = fading.surface, fading.num_bs_ant
    rows, ports = fading.ris_ue.radii.shape[1], surface.num_ports
    _checks.memory(
        f"the covariances of {ports:,} ports", 48 * rows * ports**2, "use fewer ports or users"
    )
    correlation, (mean, std) = surface.correlation, fading.bs_ris
    direct = (None, None) if fading.bs_ue is None else _of_link(fading.bs_ue, np.eye(num_bs_ant))
    through_ports = _of_link(fading.ris_ue, correlation)
    return Moments(np.array(mean), std**2 * correlation, *through_ports, *direct)


def moments_of_samples(samples: Links) -> Moments:
    """Return the moments that sample channels with one batch axis show."""

    def of_link(link: Complexes) -> tuple[Complexes, Complexes]:
        """Return the mean [X, Y] and covariance [X, Y, Y] of `link` [(S,) X, Y]."""
        draws = np.asarray(link, np.complex128).reshape(-1, *link.shape[-2:])
        offsets = (draws - draws.mean(0)).swapaxes(0, 1)
        return draws.mean(0), offsets.swapaxes(1, 2) @ offsets.conj() / len(draws)

    bs_ris, ris_ue, bs_ue = samples.as_mimo()
    mean, covariance = of_link(bs_ris.swapaxes(-1, -2))
    direct = (None, None) if bs_ue is None else of_link(bs_ue)
    return Moments(mean.T, covariance.mean(0), *of_link(ris_ue), *direct)


def _of_link(
    link: UserLink, correlation: NDArray[np.float64]
) -> tuple[NDArray[np.complex128], NDArray[np.complex128]]:
    radii, size = link.radii.max(axis=0), len(correlation)
    mean = np.zeros((len(radii), size), complex)
    power = np.zeros((len(radii), size, size), complex)
    variance = np.zeros((len(radii), 1, 1))
    for weight, (los, std) in link.over_discs():
        variance += weight * np.mean(std**2, axis=0)[..., None]
        if los is not None:
            mean += weight * los.mean(axis=0)
            power += weight / len(los) * (los.transpose(1, 2, 0) @ los.conj().swapaxes(0, 1))
    mean[radii / link.propagation.wavelength > _WIDEST_COHERENT_DISC] = 0
    return mean, power - _outer(mean) + variance * correlation


def _outer(vectors: NDArray[np.complex128]) -> NDArray[np.complex128]:
    return vectors[:, :, None] * vectors[:, None].conj()
