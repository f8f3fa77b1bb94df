"""Mutual coupling between the ports."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris._settings import LOSS
from sionna_fris.hardware import impedance
from sionna_fris.hardware.impedance import Matrix
from sionna_fris.model.channels import Kind, Links, port_coefficients
from sionna_fris.model.surface import Surface
from sionna_fris.shim.dispatch import Complexes, operations

_MODELS = ("isotropic", "dipoles", "matrix")
_WORST_CONDITION = 1e10  # Leaves six digits of double precision.
_RESONANCE = "give the ports some loss, such as loss=0.1"
_ROUNDING = 1e-6  # What single precision, or a file's digits, may add to a modulus of 1.


class Coupling:
    r"""The ports as one network, in which each re-radiates what the others reflect.

    The links stay those of isolated, matched ports. With :math:`S` the scattering matrix,
    :math:`\gamma` the coefficient `off`, :math:`T = (I - \gamma S)^{-1}`, :math:`A = T (I - S)`,
    and :math:`\Delta = \mathrm{diag}(w - \gamma)` on the set :math:`P` of active ports, the channel
    is

    .. math::

        H = H_\text{bs,ue} + (H_\text{ris,ue} D A)_{:,P} \, \Delta \,
            \big(I - (T S)_{P,P} \, \Delta\big)^{-1} (A D H_\text{bs,ris})_{P,:}

    The diagonal :math:`D` holds the root of each port's own resistance over the reference,
    :math:`\sqrt{\mathrm{Re}\, Z_{mm} / Z_0}`, so the result does not depend on the reference.
    ``bs_ue`` is the channel with every port off, and :math:`S = 0` with ``off=0`` is the model
    without coupling. This is the multiport model of Gradoni and Di Renzo, "End-to-End Mutual
    Coupling Aware Communication Model for Reconfigurable Intelligent Surfaces", in scattering
    parameters and with the off ports eliminated.

    Args:
        scattering: [M, M], the scattering matrix of the ports, in the order of the channels' ports.
            It must be passive: no singular value above 1.
        off: The reflection coefficient of a port that is off: 0 absorbs, 1 is an open circuit and
            -1 a short circuit.

    Example:
        >>> scenario = fris.Scenario(direct_link=False)
        >>> channels = scenario.sample(20, seed=0)
        >>> best = fris.solve(channels, fris.Codebook.uniform(4), 8)
        >>> h = channels.effective(best.w, coupling=Coupling.isotropic(scenario.surface))
        >>> h.shape, bool(np.sum(np.abs(h) ** 2) < best.gain.sum() / 10)
        ((20, 16), True)
    """

    def __init__(self, scattering: ArrayLike, off: complex = 0) -> None:
        self._scattering = scattering = _passive(scattering)
        self._off = off = _check_off(off)
        self._recipe: dict[str, Any] | None = None
        identity = np.eye(len(scattering))
        loaded = identity - off * scattering
        if off and not np.linalg.norm(loaded, -2) > 1 / _WORST_CONDITION:
            raise ValueError(
                f"the surface resonates with every port at off={off:g}, so that its response is "
                f"not finite: {_RESONANCE}"
            )
        self._feedback = np.linalg.solve(loaded, scattering).astype(np.complex128, order="C")
        dressing = identity + (off - 1) * self._feedback  # T (I - S), as T = I + off T S.
        roots = np.sqrt(impedance.own_resistances(scattering))
        self._outgoing, self._incoming = roots[:, None] * dressing, dressing * roots
        self._mixes_ports = bool((scattering != np.diag(np.diag(scattering))).any())

    @classmethod
    def isotropic(cls, surface: Surface, loss: float = LOSS, off: complex = 0) -> Self:
        r"""Return the coupling of isotropic radiators, each matched when alone.

        :math:`S = (Z + I)^{-1} (Z - I)`, where :math:`Z_{mm} = 1`, and
        :math:`Z_{mn} = j e^{-jkd} / (kd) / (1 + \text{loss})` at the distance d. Without loss, the
        real part of Z is `Surface.correlation`, as the conservation of energy demands (Ivrlač and
        Nossek, "Toward a Circuit Theory of Communication").

        Args:
            surface: The ports.
            loss: The loss resistance of a port over its radiation resistance.
            off: The reflection coefficient of a port that is off.

        Example:
            >>> Coupling.isotropic(fris.Surface(), off=1)
            Coupling.isotropic(Surface(rows=8, cols=8, spacing=0.25), loss=0.1, off=1)
        """
        _checks.instance("surface", surface, Surface, "scenario.surface")
        mutual = impedance.isotropic_impedance(surface)
        return cls._matched(mutual, loss, off, model="isotropic", surface=surface)

    @classmethod
    def dipoles(
        cls, surface: Surface, length: float | None = None, loss: float = LOSS, off: complex = 0
    ) -> Self:
        """Return the coupling of thin dipoles along z, each tuned and matched when alone.

        The impedances are those of the induced-EMF method, with sinusoidal currents (Balanis,
        "Antenna Theory", chapter 8).

        Args:
            surface: The ports, at the centres of the dipoles.
            length: In wavelengths, below 1. Dipoles in one column must not overlap. None is half a
                wavelength, or 0.9 of the distance between rows if that is less.
            loss: The loss resistance of a port over its radiation resistance.
            off: The reflection coefficient of a port that is off.

        Example:
            >>> pair = Coupling.dipoles(fris.Surface(1, 2, spacing=0.5), length=0.5, loss=0)
            >>> round(float(20 * np.log10(abs(pair.scattering[0, 1]))))
            -13
        """
        _checks.instance("surface", surface, Surface, "scenario.surface")
        room = surface.spacing if surface.rows > 1 else np.inf
        length = min(0.5, 0.9 * room) if length is None else _checks.real("length", length, 1e-3)
        if length >= 1:
            raise ValueError(f"length={length} is not valid: give wavelengths, less than 1")
        if length > room:
            raise ValueError(
                f"dipoles of length={length} overlap in rows that are {room} wavelengths apart: "
                f"give a length of at most {room}, or a surface of one row"
            )
        mutual = impedance.dipole_grid_impedance(surface, length)
        return cls._matched(mutual, loss, off, model="dipoles", surface=surface, length=length)

    @classmethod
    def _matched(cls, mutual: Matrix, loss: float, off: complex, **recipe: Any) -> Self:
        loss = _checks.real("loss", loss, 0)
        coupling = cls(impedance.matched_scattering(mutual, loss), off)
        coupling._recipe = {**recipe, "loss": loss}
        return coupling

    @property
    def scattering(self) -> Matrix:
        """[M, M], the scattering matrix S."""
        return _read_only(self._scattering)

    @property
    def off(self) -> complex:
        """The reflection coefficient of a port that is off."""
        return self._off

    @property
    def num_ports(self) -> int:
        """The number of ports, M."""
        return len(self._feedback)

    @property
    def feedback(self) -> Matrix:
        """[M, M], T S: what returns to each port from each, while all of them are off."""
        return _read_only(self._feedback)

    def joined(self, *others: "Coupling") -> "Coupling":
        """Return the coupling of this surface and `others`, too far apart to affect each other.

        Example:
            >>> Coupling([[0.5]]).joined(Coupling([[0.25]])).scattering.real.tolist()
            [[0.5, 0.0], [0.0, 0.25]]
        """
        from scipy.linalg import block_diag  # It is slow to import.

        if any(other.off != self.off for other in others):
            raise ValueError("the couplings differ in what an off port reflects: give all one off")
        return Coupling(block_diag(*(x.scattering for x in (self, *others))), self.off)

    def dress(self, channels: Kind) -> Kind:
        """Return `channels` as seen among off ports: ``ris_ue D A`` and ``A D bs_ris``."""
        self._check_channels(channels)
        ops, (bs_ris, ris_ue, _) = operations(*channels), channels
        ris_ue = (ris_ue[..., None, :] @ ops.like(self._outgoing, bs_ris))[..., 0, :]
        return channels._replace(bs_ris=ops.like(self._incoming, bs_ris) @ bs_ris, ris_ue=ris_ue)

    def reflection(self, w: ArrayLike | Complexes) -> Complexes:
        """Return [..., M, M], the matrix that takes the place of ``diag(w)`` for `w` [..., M].

        The channel is ``bs_ue + ris_ue @ reflection(w) @ bs_ris``. A tensor gives a tensor, through
        which gradients flow.

        Example:
            >>> pair = fris.Coupling([[0, 0.5], [0.5, 0]])
            >>> pair.reflection([1, 0]).real.round(2).tolist()  # The port that is off scatters too.
            [[1.67, -0.83], [-0.83, 0.42]]
        """
        outgoing, incoming = self.factors(port_coefficients(w, self.num_ports))
        return outgoing @ incoming

    def reflect(self, channels: Links, w: Complexes, num_active: int | None = None) -> Complexes:
        """Return [..., R, N], what the surface adds to the direct link with `w` [..., M].

        Args:
            channels: Of either kind; `Channels` count as one row.
            w: A complex array for arrays, and for tensors a tensor of their dtype.
            num_active: For tensors, the promise that at most this many entries of each `w` are not
                zero, which saves solving for all M ports. Those of arrays are counted.
        """
        self._check_channels(channels)
        rows = channels.as_mimo()
        outgoing, incoming = self.factors(w, num_active)
        return (rows.ris_ue @ outgoing) @ (incoming @ rows.bs_ris)

    def check_ports(self, num_ports: int) -> None:
        """Refuse channels of `num_ports` ports, if that is not the number of this surface."""
        if num_ports != self.num_ports:
            raise ValueError(
                f"coupling is for {self.num_ports} ports but the channels have {num_ports}: "
                "make it from the same surface"
            )

    def _check_channels(self, channels: Links) -> None:
        self.check_ports(channels.num_ports)
        ris_ue = channels.ris_ue
        if self._mixes_ports and isinstance(ris_ue, np.ndarray) and (ris_ue == 1).all():
            _checks.warn(
                "ris_ue is all ones, as in a cascade, but coupling acts on each link by itself: "
                "give the two links apart, not from from_cascade, stack_axis or pilots"
            )

    def factors(self, w: Complexes, num_active: int | None = None) -> tuple[Complexes, Complexes]:
        """Return [..., M, K] and [..., K, M], whose product is `reflection`.

        They are ``D A[:, P]`` and ``Delta (I - (T S)[P, P] Delta)^-1 A[P] D``. The arguments are
        those of `reflect`.
        """
        ops = operations(w)
        dtype = ops.dtype_of(w)
        if isinstance(w, np.ndarray):
            num_active = int(np.count_nonzero(w, axis=-1).max(initial=1))
        # A dense surface is ill conditioned, and single precision would lose most of its digits.
        w = ops.cast(w, "complex128")
        change = ops.where(w == 0, w, w - self._off) if self._off else w
        feedback = ops.like(self._feedback, w)
        outgoing, incoming = ops.like(self._outgoing, w), ops.like(self._incoming, w)
        if num_active is not None and num_active < self.num_ports:
            ports = ops.top_k(ops.absolute(w), num_active)
            chosen = ops.like(ports[..., None] == ops.cast(np.arange(self.num_ports), "int64"), w)
            change = ops.reduce_sum(chosen * change[..., None, :], -1)
            feedback = ops.take(feedback, ports) @ ops.matrix_transpose(chosen)
            outgoing = ops.matrix_transpose(ops.take(ops.matrix_transpose(outgoing), ports))
            incoming = ops.take(incoming, ports)
        identity = ops.like(np.eye(change.shape[-1]), w)
        loop = identity - change[..., None] * feedback
        try:
            response = ops.solve(loop, change[..., None] * incoming)
        except np.linalg.LinAlgError:
            raise ValueError(f"the surface resonates with this w: {_RESONANCE}") from None
        return ops.cast(outgoing, dtype), ops.cast(response, dtype)

    def to_dict(self) -> dict[str, Any]:
        """Return data that JSON can hold: the arguments of a model, or else the whole matrix.

        Example:
            >>> Coupling([[0.5j]], off=1).to_dict()
            {'model': 'matrix', 'real': [[0.0]], 'imag': [[0.5]], 'off': [1.0, 0.0]}
        """
        off = [self.off.real, self.off.imag]
        if self._recipe is None:
            real, imag = self._scattering.real.tolist(), self._scattering.imag.tolist()
            return {"model": "matrix", "real": real, "imag": imag, "off": off}
        return {**self._recipe, "surface": dataclasses.asdict(self._recipe["surface"]), "off": off}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Return the coupling that `to_dict` describes.

        Example:
            >>> coupling = Coupling.isotropic(fris.Surface(2, 2))
            >>> Coupling.from_dict(coupling.to_dict()) == coupling
            True
        """
        fields = dict(data)
        model = _checks.choice("model", fields.pop("model", None), _MODELS)
        try:
            off = complex(*fields.pop("off"))
            if model == "matrix":
                return cls(np.add(fields["real"], np.multiply(1j, fields["imag"])), off)
            surface = Surface(**fields.pop("surface"))
        except KeyError as error:
            raise ValueError(f"the coupling has no {error}: give what to_dict returns") from None
        make: Any = cls.isotropic if model == "isotropic" else cls.dipoles
        return make(surface, off=off, **fields)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Coupling) or self.off != other.off:
            return False
        # One model gives matrices that differ in their rounding from machine to machine.
        is_same_model = self._recipe is not None and self._recipe == other._recipe
        return is_same_model or np.array_equal(self._scattering, other._scattering)

    def __hash__(self) -> int:
        return hash((self.num_ports, self.off))

    def __repr__(self) -> str:
        off = f"off={self.off if self.off.imag else self.off.real:g}"
        if self._recipe is None:
            return f"<Coupling of {self.num_ports} ports, {off}>"
        options = [
            f"{key}={self._recipe[key]:g}" for key in ("length", "loss") if key in self._recipe
        ]
        arguments = ", ".join([repr(self._recipe["surface"]), *options, off])
        return f"Coupling.{self._recipe['model']}({arguments})"


def effective_rows(
    channels: Links, w: Complexes, coupling: Coupling | None, num_active: int | None = None
) -> Complexes:
    """Return [..., R, N], the effective channel of coupled or isolated ports; see `reflect`."""
    rows = channels.as_mimo()
    if coupling is None:
        return rows.effective(w)
    reflected = coupling.reflect(rows, w, num_active)
    return reflected if rows.bs_ue is None else rows.bs_ue + reflected


def _read_only(matrix: Matrix) -> Matrix:
    view = matrix.view()
    view.flags.writeable = False
    return view


def check_coupling(coupling: Coupling | None, num_ports: int | None = None) -> Coupling | None:
    """Return `coupling`, if it is None or a `Coupling`, of `num_ports` ports if that is given."""
    if coupling is not None:
        _checks.instance("coupling", coupling, Coupling, "Coupling.isotropic(surface)")
        if num_ports is not None:
            coupling.check_ports(num_ports)
    return coupling


def _passive(scattering: ArrayLike) -> Matrix:
    matrix = _checks.complex_array("scattering", scattering).astype(np.complex128, order="C")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise _checks.wrong_shape("scattering", matrix.shape, "[M, M], for one frequency")
    largest = np.linalg.norm(matrix, 2)
    if largest > 1 + _ROUNDING:
        fix = (
            f"if that is an error of measurement, divide it by {largest:.7g}"
            if largest < 1.1
            else "give linear S-parameters, not dB or impedances"
        )
        raise ValueError(
            f"scattering is not passive, since its largest singular value is {largest:.7g}: {fix}"
        )
    return matrix


def _check_off(off: complex) -> complex:
    is_number = isinstance(off, numbers.Complex) and not isinstance(off, bool)
    if not (is_number and abs(off) <= 1 + _ROUNDING):
        fix = "a reflection coefficient of modulus at most 1, such as 0 (absorbing) or 1 (open)"
        raise _checks.invalid("off", off, fix)
    return complex(off)
