"""Turning a network's scores into a configuration."""

import math

import numpy as np

from sionna_fris import _checks
from sionna_fris.layers.base import Layer, register
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.surface import check_num_active
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Tensor, keras

_BISECTIONS = 16


@register
class FRISSelection(Layer):
    r"""Turns scores of the ports [..., M] and of their codewords [..., M, L] into `w` [..., M].

    ``selection(port_scores, codeword_scores)`` switches on the K ports of the highest scores, each
    with its highest codeword. With ``training=True`` the choice is soft and has a gradient:

    .. math:: w_m = \sigma\big((s_m - t) / T\big) \sum_l \text{softmax}(z_m / T)_l \, c_{m,l},

    for the scores s and z, the codewords c, and the shift t at which the sigmoids sum to K. A port
    with fewer than L codewords ignores its further scores.

    Args:
        codebook: The coefficients that a port can take.
        num_active: How many ports are on, K.
        temperature: T, which divides the scores; a lower one makes the choice harder. A
            compiled function keeps the one with which it was traced.
        gumbel: Whether training adds Gumbel noise to the scores, from Sionna's generator.
        straight_through: Whether training returns the hard choice, with the soft one's gradient.
        precision, name, trainable, device: As for `FRISChannel`.

    Example:
        >>> selection = fris.FRISSelection(fris.Codebook([1, -1]), num_active=1)
        >>> np.asarray(selection([0.0, 2.0], [[1.0, 0.0], [0.0, 1.0]])).real.tolist()[1]
        -1.0
    """

    def __init__(
        self,
        codebook: Codebook,
        num_active: int,
        *,
        temperature: float = 1.0,
        gumbel: bool = False,
        straight_through: bool = False,
        precision: str | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(precision=precision, name=name)
        check_codebook(codebook)
        self.codebook, self.num_active = codebook, _checks.integer("num_active", num_active)
        self.temperature = _checks.positive("temperature", temperature)
        self.gumbel = _checks.flag("gumbel", gumbel)
        self.straight_through = _checks.flag("straight_through", straight_through)
        self._values = backend.cast(codebook.values, self.cdtype)
        is_padding = np.arange(codebook.size) >= codebook.sizes[:, None]
        self._padding = backend.cast(np.where(is_padding, -np.inf, 0), self.rdtype)

    def __call__(self, *args: Tensor, **kwargs: Tensor) -> Tensor:
        # Under torch.compile, the base class drops `training`.
        return (self.call if backend.in_dynamo() else super().__call__)(*args, **kwargs)

    def call(self, port_scores: Tensor, codeword_scores: Tensor, training: bool = False) -> Tensor:
        ports = self._scores("port_scores", port_scores)
        codewords = self._scores("codeword_scores", codeword_scores)
        self._check_shapes(tuple(ports.shape), tuple(codewords.shape))
        shape, count = backend.shape(ports), ports.shape[-1]
        ports = backend.reshape(ports, (-1, count))
        codewords = backend.reshape(codewords, (-1, count, self.codebook.size)) + self._padding
        if not training:
            return backend.reshape(self._hard(ports, codewords), shape)
        if self.gumbel:
            ports, codewords = _with_gumbel_noise(ports), _with_gumbel_noise(codewords)
        is_on = _soft_top_k(ports / self.temperature, self.num_active)
        w = self._mixed(is_on, backend.softmax(codewords / self.temperature, -1))
        if self.straight_through:
            w = self._hard(ports, codewords) + (w - backend.stop_gradient(w))
        return backend.reshape(w, shape)

    def _hard(self, ports: Tensor, codewords: Tensor) -> Tensor:
        chosen = backend.top_k(ports, self.num_active)
        is_on = backend.scatter(
            backend.like(backend.ones_like(chosen), ports), chosen, ports.shape[1]
        )
        is_best = backend.argmax(codewords, -1)[..., None] == backend.arange(self.codebook.size)
        return self._mixed(is_on, backend.like(is_best, ports))

    def _mixed(self, is_on: Tensor, shares: Tensor) -> Tensor:
        parts = backend.real(self._values), backend.imag(self._values)
        return backend.make_complex(*(is_on * backend.reduce_sum(shares * x, -1) for x in parts))

    def _scores(self, name: str, scores: Tensor) -> Tensor:
        scores = scores.value if isinstance(scores, keras.Variable) else scores
        values = backend.to_numpy(scores) if backend.is_eager() else None
        if values is not None and (np.iscomplexobj(values) or not np.isfinite(values).all()):
            raise ValueError(
                f"{name} holds NaN, infinite or complex numbers: give finite real ones"
            )
        return backend.cast(scores, self.rdtype)

    def _check_shapes(self, ports: tuple[int, ...], codewords: tuple[int, ...]) -> None:
        wanted = (*ports, self.codebook.size)
        differ = (None not in (m, n) and m != n for m, n in zip(wanted, codewords, strict=True))
        if not ports or len(wanted) != len(codewords) or any(differ):
            raise ValueError(
                f"port_scores has shape {ports} and codeword_scores {codewords}: "
                f"give [..., M] and [..., M, {self.codebook.size}], with the same batch axes"
            )
        check_codebook(self.codebook, ports[-1])
        check_num_active(self.num_active, ports[-1])

    def compute_output_spec(
        self, port_scores: Tensor, codeword_scores: Tensor, training: bool = False
    ) -> Tensor:
        self._check_shapes(port_scores.shape, codeword_scores.shape)
        return keras.KerasTensor(port_scores.shape, self.cdtype)


def _soft_top_k(scores: Tensor, count: int) -> Tensor:
    """Return the sigmoids of `scores` [B, M], less the shift at which they sum to `count`."""
    if count == scores.shape[1]:
        return 1 + 0 * scores
    held, margin = backend.stop_gradient(scores), math.log(scores.shape[1])
    top = backend.gather(held, backend.top_k(held, count + 1))
    low, high = top[:, count:] - margin, top[:, count - 1 : count] + margin
    for _ in range(_BISECTIONS):
        shift = (low + high) / 2
        is_over = backend.reduce_sum(backend.sigmoid(held - shift), 1, True) > count
        low, high = backend.where(is_over, shift, low), backend.where(is_over, high, shift)
    # One step of Newton's method finishes the shift, and gives it its gradient.
    is_on = backend.sigmoid(scores - shift)
    slope = backend.stop_gradient(backend.reduce_sum(is_on * (1 - is_on), 1, True))
    excess = backend.reduce_sum(is_on, 1, True) - count
    return backend.sigmoid(scores - shift - excess / backend.maximum(slope, 1e-6))


def _with_gumbel_noise(scores: Tensor) -> Tensor:
    pairs = backend.normal((*backend.shape(scores), 2), backend.dtype_of(scores))
    return scores - backend.log(backend.reduce_sum(pairs**2, -1) / 2 + 1e-30)
