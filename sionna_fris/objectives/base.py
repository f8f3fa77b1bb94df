"""What every objective is, and how a plain function becomes one."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.shim.dispatch import Complexes, Reals, Tensor, is_tensor, operations

ValueFunction = Callable[[Complexes], ArrayLike]

LEAST_NOISE = 1e-150  # Below it, the SNR of the largest channel that is accepted would overflow.


class Design(NamedTuple):
    """An objective's `value` [...], each row's `rates` [..., R], and the `precoder` behind them.

    For `Power`, which has no rates, that field holds each row's power.
    """

    value: Reals
    rates: Reals
    precoder: Complexes


class Objective:
    """What a configuration is judged by: a function of the effective channel, to be maximised.

    ``objective(h)`` returns the value [...] of channels `h` [..., R, N], from N antennas to R rows,
    under the best precoder. With ``wideband=True``, `h` is [..., F, R, N] over F subcarriers. The
    power sent is 1 in all, and over a band it is 1 on average. A tensor gives a tensor, with the
    true first derivative. A rate takes the noise power `no` of every row, or [R], that of each.
    Left out, it is that of the link in which the objective is used, at each call.

    To write your own, define `delivered`, and `precoder` if maximum-ratio transmission is not the
    right one. A plain function of `h` serves too, where there is no precoder to report. To take
    tensors, an objective of your own must also define `gradient`.

    Example:
        >>> class WeakestRow(fris.Objective):
        ...     def delivered(self, streams):
        ...         powers = (abs(streams) ** 2).sum(axis=-1).mean(axis=-2)
        ...         return powers.min(axis=-1), powers
        >>> WeakestRow()([[3, 0], [0, 4]]).round(2).item()
        3.24
    """

    def __call__(self, h: ArrayLike | Tensor, wideband: bool = False) -> Reals:
        if not is_tensor(h) or type(self).gradient is Objective.gradient:
            return self.design(h, wideband).value
        ops, h = operations(h), cast(Tensor, h)
        rank = self._checked_rank(tuple(h.shape), wideband)
        if ops.is_eager():
            _checks.complex_array("h", ops.to_numpy(h))
        # Rates hang on nulls, which single precision would fill in.
        bands = ops.reshape(ops.cast(h, "complex128"), (-1, *[1] * (3 - rank), *h.shape[-rank:]))
        value = ops.reshape(self.tensor_value(bands), ops.shape(h)[:-rank])
        is_double = ops.dtype_of(h) in ("complex128", "float64")
        return ops.cast(value, "float64" if is_double else "float32")

    def design(self, h: ArrayLike, wideband: bool = False) -> Design:
        """Return arrays for `h`: `value` [...], `rates` [..., R], `precoder` [..., (F,) N, S]."""
        h = operations(h).to_numpy(h) if is_tensor(h) else h
        h = _checks.complex_array("h", h).astype(np.complex128, copy=False)
        rank = self._checked_rank(h.shape, wideband)
        batch, band = h.shape[:-rank], h.shape[-3] if wideband else 1
        value, rates, precoder = self.design_bands(h.reshape(-1, band, *h.shape[-2:]), wideband)
        return Design(
            value.reshape(batch),
            rates.reshape(*batch, h.shape[-2]),
            precoder.reshape(h.shape[:-2] + precoder.shape[-2:]),
        )

    def _checked_rank(self, shape: tuple[int, ...], wideband: bool) -> int:
        rank = 2 + _checks.flag("wideband", wideband)
        if len(shape) < rank or not all(shape[-rank:]):
            axes = "subcarriers, rows, antennas" if wideband else "rows, antennas"
            raise _checks.wrong_shape("h", shape, f"[..., {axes}], with one of each or more")
        self.check(shape[-2])
        return rank

    def tensor_value(self, h: Tensor) -> Tensor:
        """Return the value [B] of a tensor [B, F, R, N]; by default from `gradient` on the host."""
        from sionna_fris.shim import backend

        reason = f"{type(self).__name__} finds its precoder in Python, so it cannot "
        fix = ": use Capacity, SumRate(equal_power=True), or delivered with a precoder of your own"
        if backend.in_xla():
            raise ValueError(f"{reason}run under XLA{fix}")
        backend.forbid_export(f"{reason}be exported{fix}")
        held = backend.stop_gradient(h)
        specs = [((h.shape[0],), "float64"), (tuple(h.shape), "complex128")]
        value, slope = backend.eagerly(
            backend.host_call,
            lambda x: self.gradient(_checks.complex_array("h", x)),
            [held],
            specs,
            "gradient",
        )
        # The second term is 0, and gives the first its gradient.
        rise = backend.real(backend.conj(slope) * (h - held))
        return value + 2 * backend.reduce_sum(rise, (1, 2, 3))

    def design_bands(self, h: Complexes, wideband: bool) -> Design:
        """Return the `design` of checked channels [B, F, R, N]; F is 1 unless `wideband`."""
        precoder = self.precoder(h)
        return Design(*self.delivered(h @ precoder), precoder)

    def precoder(self, h: Complexes) -> Complexes:
        """Return the precoder [B, F, N, S] for `h` [B, F, R, N]; by default ``h^H``, scaled."""
        return unit_length(adjoint(h), (-2, -1))

    def delivered(self, streams: Complexes) -> tuple[Reals, Reals]:
        """Return the value [...] and the rates [..., R] under any precoder, the best or not.

        Args:
            streams: [..., F, R, S], the channel times the precoder; F is 1 for a flat channel.
                The built-in objectives take a tensor too, so that a precoder can be learnt.
        """
        raise NotImplementedError(f"{type(self).__name__} must define delivered(streams)")

    def gradient(self, h: Complexes) -> tuple[Reals, Complexes]:
        """Return the value [B] of `h` [B, F, R, N], and its slope ``d value / d conj(h)``.

        A small change `dh` raises the value by twice the real part of ``sum(conj(slope) * dh)``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define gradient(h)")

    def at_noise(self, no: float) -> "Objective":
        """Return the objective as a link of noise `no` uses it: itself, unless it left `no` out."""
        return self

    def with_ports(self, num_active: int) -> Self:
        """Return the objective for so many ports on: itself, unless it counts what they consume."""
        return self

    def has_best_precoder(self, band: int, num_rows: int, num_bs_ant: int) -> bool:
        """Whether no precoder can beat the value of a channel [F, R, N] of this shape."""
        return True

    def num_streams(self, num_rows: int, num_bs_ant: int) -> int:
        """Return S, the number of the precoder's columns; by default one for each row."""
        return num_rows

    def check(self, num_rows: int) -> None:
        """Refuse channels with `num_rows` rows, if the objective does not fit them."""
        del num_rows  # TensorFlow's AutoGraph cannot convert a function with no statement.

    def upper_bound(self, row_gains: Reals, num_bs_ant: int) -> Reals:
        """Return [B], a value that no channel exceeds whose rows' powers are under [B, F, R]."""
        return np.full(len(row_gains), np.inf)


@dataclass(frozen=True)
class RateObjective(Objective):
    """An objective in bit/s/Hz, at the noise power `no` of every row, or [R] of each."""

    no: float | Sequence[float] | None = None
    max_rows: ClassVar[int] = 256  # The time grows with the cube of the rows, or faster.
    per_row: ClassVar[tuple[str, ...]] = ("no",)  # The fields that may have an entry for each row.

    def __post_init__(self) -> None:
        if self.no is None:
            return
        vars(self)["no"] = each_row("no", _checks.scalar(self.no))
        if np.min(self.no) < LEAST_NOISE:
            raise ValueError(f"no={self.no} would overflow the SNR: give {LEAST_NOISE:g} or more")

    @property
    def noise(self) -> Reals:
        """[R or 1, 1], `no`, which must have been given."""
        if self.no is None:
            name = type(self).__name__
            raise ValueError(
                f"{name} has no noise power: give one, as in {name}(no=0.1), "
                "or use it in a link, which supplies its own"
            )
        return np.reshape(self.no, (-1, 1))

    def at_noise(self, no: float) -> Objective:
        if self.no is not None:
            return self
        no = _checks.real("no", _checks.scalar(no), 0)  # A link may be run with no noise at all.
        return dataclasses.replace(self, no=max(no, LEAST_NOISE))

    def at_unit_noise(self, x: Complexes) -> Complexes:
        """Return channels or streams over the root of the noise, so that squares are SNRs."""
        return x * operations(x).like(self.noise**-0.5, x)

    def at_full_power(self) -> "RateObjective":
        """Return the objective that judges a power of 1: itself, unless it chooses the power."""
        return self

    def receivers(self, num_rows: int) -> np.ndarray:
        """Return [R], a label that the rows of one receiver share; by default each has its own."""
        return np.arange(num_rows)

    def check(self, num_rows: int) -> None:
        _ = self.noise
        for name in self.per_row:
            value = getattr(self, name)
            if isinstance(value, tuple) and len(value) != num_rows:
                raise ValueError(
                    f"{name} has {len(value)} entries but the channels have {num_rows} rows: "
                    "give one for each row"
                )
        if num_rows > self.max_rows:
            raise ValueError(
                f"the channels have {num_rows:,} rows, and the limit for {type(self).__name__} is "
                f"{self.max_rows:,}: serve fewer at a time, or check the order of the axes"
            )


@dataclass(frozen=True)
class Function(Objective):
    """Maps effective channels [B, R, N], or [B, F, R, N] over a band, to values [B].

    It says nothing of rates, which are NaN, or of a precoder, which is the default one.
    """

    function: ValueFunction

    def design_bands(self, h: Complexes, wideband: bool) -> Design:
        given = h if wideband else h[:, 0]
        value = np.asarray(self.function(given)) if len(h) else np.empty(0)
        if value.shape != h.shape[:1] or value.dtype.kind not in "biuf":
            raise ValueError(
                f"objective returned {value.dtype} {value.shape} for channels {given.shape}: "
                f"return one real number for each of the {len(h)}"
            )
        if np.isnan(value).any():
            raise ValueError(
                "objective returned NaN: return a number, or -inf to rule a channel out"
            )
        rates = np.full((len(h), h.shape[2]), np.nan)
        return Design(value.astype(np.float64), rates, self.precoder(h))


def each_row(name: str, value: float | Sequence[float]) -> float | tuple[float, ...]:
    """Return a number above 0, or a tuple of them."""
    if isinstance(value, list | tuple | np.ndarray) and np.size(value):
        return tuple(_checks.positive(f"{name}[{i}]", x) for i, x in enumerate(value))
    return _checks.positive(name, value)


def adjoint(x: Complexes) -> Complexes:
    """Return the conjugate transpose of each matrix."""
    ops = operations(x)
    return ops.matrix_transpose(ops.conj(x))


def squared(x: Complexes) -> Reals:
    """Return |x|^2, entry by entry."""
    ops = operations(x)
    return ops.real(x) ** 2 + ops.imag(x) ** 2


def unit_length(columns: Complexes, axes: int | tuple[int, int] = -2) -> Complexes:
    """Scale `columns` [..., N, S] to unit norm over `axes`; zeros become the first antenna."""
    largest = np.abs(columns).max(axes, keepdims=True)
    is_zero = largest < np.finfo(float).tiny
    first = np.eye(columns.shape[-2], 1)
    scaled = np.where(is_zero, first, columns / np.where(is_zero, 1, largest))
    return scaled / np.sqrt(squared(scaled).sum(axes, keepdims=True))
