"""Applying a configuration of the surface."""

import math

import numpy as np

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling, check_coupling, effective_rows
from sionna_fris.layers.base import LinksLayer, register
from sionna_fris.model.channels import Links, MIMOChannels, port_coefficients, static_batch_shape
from sionna_fris.model.codebook import Codebook, check_codebook, warn_if_amplifying
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor, keras


@register
class FRISReflection(LinksLayer):
    r"""Returns the effective channel of a given configuration, differentiably.

    .. math:: H = H_\text{bs,ue} + H_\text{ris,ue} \, \text{diag}(w) \, H_\text{bs,ris}

    It is [..., N] for `Channels`, and [..., R, N] for `MIMOChannels`.

    ``reflection(channels, w)`` takes any coefficients `w` [..., M], 0 where a port is off.
    ``reflection(channels, ports=..., codewords=...)`` takes integers [..., K], as a `Solution` has
    them. Gradients flow to `w` and to the channels. An index out of range, or a port given twice,
    is an error; in a compiled function it makes that realisation NaN. In eager mode, a `w` that is
    not finite is an error too, and a modulus above 1 gets an `AmplifierWarning`.

    Args:
        codebook: The coefficients that `codewords` stand for; not needed for `w`. If it
            amplifies, `w` may do so as much.
        coupling: The `Coupling` between the ports, whose equation then holds instead.
        precision, name, trainable, device: As for `FRISChannel`.

    Example:
        >>> channels = fris.FRISChannel(fris.Scenario())(32)
        >>> reflection = fris.FRISReflection(fris.Codebook.uniform(4))
        >>> tuple(reflection(channels, ports=[0, 9], codewords=[3, 1]).shape)
        (32, 16)
    """

    def __init__(
        self,
        codebook: Codebook | None = None,
        *,
        coupling: Coupling | None = None,
        precision: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(precision=precision, name=name)
        self.codebook, self.coupling = codebook, check_coupling(coupling)
        if codebook is not None:
            check_codebook(codebook)
            self._values = backend.cast(codebook.values.ravel(), self.cdtype)
            self._sizes = backend.cast(codebook.sizes, "int64")

    def call(
        self, channels: Links, w: Tensor = None, *, ports: Tensor = None, codewords: Tensor = None
    ) -> Tensor:
        channels = self._links(channels)
        if (w is None) == (ports is None) or (ports is None) != (codewords is None):
            raise TypeError("the configuration is not valid: give w, or both ports and codewords")
        if w is None:
            w = self._coefficients(ports, codewords, channels.num_ports)
        else:
            check_coefficients(w, self.codebook)
        w = port_coefficients(backend.cast(w, self.cdtype), channels.num_ports)
        if backend.is_eager():
            _check_batch(tuple(w.shape)[:-1], channels.batch_shape)
        num_active = None if ports is None else backend.cast(ports, "int64").shape[-1]
        rows = effective_rows(channels, w, self.coupling, num_active)
        return rows if isinstance(channels, MIMOChannels) else rows[..., 0, :]

    def _coefficients(self, ports: Tensor, codewords: Tensor, num_ports: int) -> Tensor:
        """Return w [..., M]."""
        if self.codebook is None:
            raise ValueError("codebook=None gives codewords no meaning: give the layer a Codebook")
        check_codebook(self.codebook, num_ports)
        if backend.is_eager():
            _check_indices(self.codebook, num_ports, *map(backend.to_numpy, (ports, codewords)))
        ports, codewords = backend.cast(ports, "int64"), backend.cast(codewords, "int64")
        ports, codewords = ports + 0 * codewords, codewords + 0 * ports
        batch = backend.shape(ports)[:-1]
        ports, codewords = (backend.reshape(x, (-1, x.shape[-1])) for x in (ports, codewords))

        safe_ports = ports % num_ports
        rows = safe_ports if self.codebook.num_ports else 0 * ports
        safe_codewords = codewords % backend.take(self._sizes, rows)
        values = backend.take(self._values, rows * self.codebook.size + safe_codewords)
        re, im = backend.real(values), backend.imag(values)
        re, im, uses = (
            backend.scatter(x, safe_ports, num_ports) for x in (re, im, backend.ones_like(re))
        )
        outside = (safe_ports != ports) | (safe_codewords != codewords)
        wrong = backend.reduce_any(outside, 1) | backend.reduce_any(uses > 1, 1)
        re = backend.where(wrong[:, None], re + math.nan, re)
        return backend.reshape(backend.make_complex(re, im), (*batch, num_ports))

    def compute_output_spec(
        self, channels: Links, w: Tensor = None, *, ports: Tensor = None, codewords: Tensor = None
    ) -> Tensor:
        channels = self._built_on(channels)
        given = [x for x in (w, ports, codewords) if hasattr(x, "shape")]
        batch = static_batch_shape(channels, *(tuple(x.shape)[:-1] for x in given))
        rows = (channels.num_rows,) if isinstance(channels, MIMOChannels) else ()
        return keras.KerasTensor((*batch, *rows, channels.num_bs_ant), self.cdtype)


def check_coefficients(w: Tensor, codebook: Codebook | None) -> None:
    """Refuse a `w` that is not finite, and warn of one that amplifies, if its value can be read."""
    if not backend.is_eager():
        return
    values = backend.to_numpy(backend.cast(w, "complex128"))
    _checks.complex_array("w", values)
    warn_if_amplifying(
        "w",
        values,
        "scale it, or give the layer a Codebook(values, amplifying=True) that reaches as far",
        limit=1.0 if codebook is None else max(1.0, np.abs(codebook.values).max()),
    )


def _check_batch(configuration: tuple[int, ...], channels: tuple[int, ...]) -> None:
    try:
        np.broadcast_shapes(configuration, channels)
    except ValueError:
        raise ValueError(
            f"the configuration has the batch axes {configuration} but the channels have "
            f"{channels}: give one for each realisation, or one for all"
        ) from None


def _check_indices(
    codebook: Codebook, num_ports: int, ports: np.ndarray, codewords: np.ndarray
) -> None:
    if not ports.ndim or ports.shape[-1:] != codewords.shape[-1:]:
        raise ValueError(
            f"ports has shape {ports.shape} and codewords {codewords.shape}: give both as [..., K]"
        )
    codebook.coefficients(ports, codewords)
    if np.any(ports >= num_ports):
        raise ValueError(f"ports holds {ports.max()}: give indices below {num_ports}")
    if not np.diff(np.sort(ports)).all():
        raise ValueError("ports holds a port twice: give distinct ports")
