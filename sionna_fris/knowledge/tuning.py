"""Tuning a surface from the power that is received under other configurations."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Integers, Reals
from sionna_fris.model.channels import Channels
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.surface import check_num_active
from sionna_fris.objectives.base import adjoint, squared
from sionna_fris.shim.arrays import NumPyRandomness
from sionna_fris.solvers.api import AUTO, solve
from sionna_fris.solvers.problem import Method

TUNING_METHODS = ("fit", "conditional_mean")
_RANDOM_SHARE, _ROUNDS = 0.35, 12
_RANK = 4  # A fit of more dimensions than the channel has seldom ends in a local minimum.
_RIDGE, _RIDGE_OF_RANK_ONE = 0.5, 0.05  # For readings whose mean is about 1.
_SETTLING = 0.2  # The share of the steps of a fit, at the end, that no longer explore.
_ROUNDING = 1e-2  # How far a coefficient in a log may lie from its codeword.


class Tuning(NamedTuple):
    """What `tune` returns."""

    w: Complexes
    ports: Integers
    codewords: Integers
    log: tuple[Complexes, Reals]


def tune(
    measure: Callable[[Complexes], float] | None,
    codebook: Codebook,
    num_ports: int,
    num_active: int,
    readings: int = 200,
    seed: int | None = 0,
    *,
    log: tuple[ArrayLike, ArrayLike] | None = None,
    unit: str = "linear",
    method: str = "fit",
    progress: bool = True,
) -> Tuning:
    """Find the configuration of most received power, from readings of that power alone.

    A third of the readings are of random patterns. Then, in rounds, a channel is fitted to all
    readings, and the best patterns of channels like it are read. The last few decide between the
    fit's optimum and the best pattern read, so cells may differ from their codebook.

    Args:
        measure: Sets the surface to `w` [M], which has K codewords and zeros, and returns the
            power, which may be a sum over antennas or a band. None fits the `log` alone.
        codebook, num_ports, num_active: The coefficients that a port can take, M and K.
        readings: The most calls of `measure`.
        seed: For the random patterns. None differs at each call.
        log: Patterns [T, M] and their powers [T] that were read earlier.
        unit: Of all powers: ``"linear"``, or ``"dBm"`` for any decibels.
        method: ``"fit"``, or the baseline ``"conditional_mean"``. That reads only random patterns,
            and takes the K ports and codewords under which the mean reading was highest (Ren,
            Shen, Zhang, Li, Chen and Luo, "Configuring Intelligent Reflecting Surface with
            Performance Guarantees: Blind Beamforming").
        progress: Whether to show a bar.

    Returns:
        A named tuple of `w` [M], which is 0 where a port is off, its `ports` and `codewords` [K],
        and the `log` of all patterns [T, M] and their powers [T], in the given `unit`.

    Raises:
        Exception: Whatever `measure` raises, or a ValueError if it returns NaN. The error's
            attribute ``log`` holds the readings so far, from which another call can go on.

    Example:
        >>> channel = fris.Channels.from_cascade([[1], [2j], [-3]], bs_ue=[1])
        >>> measure = lambda w: abs(channel.effective(w)[0]) ** 2
        >>> best = fris.tune(measure, fris.Codebook.uniform(4), 3, 2, readings=30, progress=False)
        >>> best.ports.tolist(), round(measure(best.w))
        ([1, 2], 36)
    """
    check_codebook(codebook, _checks.integer("num_ports", num_ports))
    num_active = check_num_active(num_active, num_ports)
    _checks.choice("method", method, TUNING_METHODS)
    _checks.choice("unit", unit, ("linear", "dBm"))
    if not (callable(measure) or (measure is None and log is not None)):
        raise TypeError(
            f"measure={_checks.brief(measure)} is not valid: give a function from w to the power, "
            "or None and log=(patterns, powers)"
        )
    count = 0 if measure is None else _checks.integer("readings", readings)
    patterns, powers = _checked_log(log, codebook, num_ports, num_active)
    if measure is None and not powers:
        raise ValueError("log holds no readings: give some, or a function as measure")
    earlier = np.reshape(patterns, (1, -1, num_ports)), _linear(powers, unit)[None]
    # A call that goes on from a log must not read the same random patterns again.
    entropy = None if seed is None else [_checks.integer("seed", seed, 0), len(powers)]

    def read(new: Complexes) -> Reals:
        for w in new[0]:
            assert measure is not None
            power = np.asarray(measure(w.copy()))
            if power.size != 1 or power.dtype.kind not in "iuf":
                raise TypeError(f"measure returned {_checks.brief(power)}: return one real power")
            _linear([power.item()], unit)
            patterns.append(w)
            powers.append(power.item())
            bar.update()
        return _linear(powers[-new.shape[1] :], unit)[None]

    def so_far() -> tuple[Complexes, Reals]:
        return np.array(patterns, complex).reshape(-1, num_ports), np.array(powers, float)

    tuner = Tuner(read, *earlier, codebook, num_active, np.random.default_rng(entropy))
    with tqdm(total=count, unit="reading", disable=not (progress and count)) as bar:
        try:
            w = tuner.run(count, method)
        except BaseException as error:
            vars(error)["log"] = so_far()
            error.add_note(f"{len(powers)} readings are kept: to go on, give tune log=error.log")
            raise
    if len(powers) >= 10 and not np.ptp(powers):
        _checks.warn("all readings are equal: check that the surface takes each pattern")
    ports, codewords = ports_and_codewords(w, codebook)
    return Tuning(w[0], ports[0], codewords[0], so_far())


def _linear(powers: list[float], unit: str) -> Reals:
    given = np.array(powers, float)
    with np.errstate(over="ignore"):
        linear = given if unit == "linear" else 10 ** (given / 10)
    for power in given[~(np.isfinite(linear) & (linear >= 0))]:
        fix = "for decibels, give unit='dBm'" if power < 0 else "check the measurement"
        raise ValueError(f"a power of {power:g} was read: {fix}")
    return linear


def _checked_log(
    log: tuple[ArrayLike, ArrayLike] | None, codebook: Codebook, num_ports: int, num_active: int
) -> tuple[list[Complexes], list[float]]:
    """Return the patterns of `log`, with the codebook's exact values, and their powers."""
    if log is None:
        return [], []
    if len(log) != 2 or np.ndim(log[1]) != 1 or np.shape(log[0]) != (np.size(log[1]), num_ports):
        raise ValueError(f"log is not valid: give (patterns [T, {num_ports}], powers [T])")
    given = _checks.complex_array("the log's patterns", log[0])
    values = np.insert(np.broadcast_to(codebook.values, (num_ports, codebook.size)), 0, 0, axis=1)
    exact = [values[range(num_ports), np.abs(values - w[:, None]).argmin(1)] for w in given]
    for index, w in enumerate(exact):
        if np.abs(w - given[index]).max() > _ROUNDING or np.count_nonzero(w) != num_active:
            raise ValueError(
                f"pattern {index} of the log is not feasible: give num_active={num_active} of the "
                "codebook's coefficients (not their indices or phases), and 0 for the other ports"
            )
    return exact, [_checks.real("a power in the log", x, infinite=True) for x in np.asarray(log[1])]


@dataclass
class Tuner:
    """Tunes B surfaces side by side, and logs their `patterns` [B, T, M] and `powers` [B, T].

    `read` maps patterns to their powers, and `solver` is the method that solves each fit.
    """

    read: Callable[[Complexes], Reals]
    patterns: Complexes
    powers: Reals
    codebook: Codebook
    num_active: int
    rng: np.random.Generator
    solver: str | Method = AUTO

    def run(self, readings: int, method: str) -> Complexes:
        """Return the configurations [B, M], after at most so many more `readings`."""
        if method == "conditional_mean":
            self._take_random(readings)
            return self._conditional_mean()
        repeats = min(readings // 12, 2 + readings // 200)  # For each of three final candidates.
        (size, done), left = self.powers.shape, readings - 3 * repeats
        first = min(max(round(_RANDOM_SHARE * (done + readings)) - done, int(not done)), left)
        self._take_random(first)
        unit = self.powers.mean(1, keepdims=True) + np.finfo(float).tiny
        if not readings:
            return self._from_the_log(self.powers / unit)

        fit = self._starts(1, _RANK)[:, :, 0]
        for count in filter(None, map(len, np.array_split(range(left - first), _ROUNDS))):
            retrieval = Retrieval(self.patterns, self.powers / unit, _RIDGE)
            fit = retrieval.fit(fit[:, :, None], 25, 0.9)
            self._take(self._solved(retrieval.perturbed(fit, count, self.rng)))
        strongest = self.patterns[np.arange(size), self.powers.argmax(1)]
        if not repeats:
            return strongest
        fits = self._fits(self.patterns, self.powers / unit, fit)
        finalists = np.stack([*map(self._solved, fits), strongest], 1)
        scores = np.sum([self._take(finalists) for _ in range(repeats)], 0)
        return finalists[np.arange(size), scores.argmax(1)]

    def _take(self, patterns: Complexes) -> Reals:
        powers = self.read(patterns) if patterns.size else np.zeros(patterns.shape[:2])
        self.patterns = np.concatenate([self.patterns, patterns], 1)
        self.powers = np.concatenate([self.powers, powers], 1)
        return powers

    def _take_random(self, count: int) -> None:
        """Read `count` patterns of random codewords, on ports that are all visited in turn."""
        size, _, num_ports = self.patterns.shape
        patterns, visits = np.zeros((count, num_ports), np.complex128), np.zeros(num_ports)
        sizes = np.broadcast_to(self.codebook.sizes, num_ports)
        for pattern in patterns:
            ports = np.argsort(visits + self.rng.random(num_ports))[: self.num_active]
            pattern[ports] = self.codebook.coefficients(ports, self.rng.integers(sizes[ports]))
            visits[ports] += 1
        self._take(np.broadcast_to(patterns, (size, count, num_ports)))

    def _starts(self, count: int, rank: int) -> Complexes:
        """Return [B, U, count, rank]. In every other start, the direct link is nearly all."""
        size, _, num_ports = self.patterns.shape
        starts = 0.3 * NumPyRandomness(self.rng).complex_normal((size, num_ports + 1, count, rank))
        starts[:, :, ::2] *= 0.05
        starts[:, 0, ::2, 0] = 1
        return starts

    def _fits(self, patterns: Complexes, powers: Reals, start: Complexes) -> list[Complexes]:
        """Return a fit of rank one, which is exact for one antenna, and one of a higher rank."""
        wide = Retrieval(patterns, powers, _RIDGE).fit(start[:, :, None], 60, 0.9)
        starts = self._starts(4, 1)
        starts[:, :, 1] = np.linalg.svd(wide, full_matrices=False).U[..., :1]
        return [Retrieval(patterns, powers, _RIDGE_OF_RANK_ONE).fit(starts, 300, 1.0), wide]

    def _from_the_log(self, powers: Reals) -> Complexes:
        """Solve a fit whose rank is the one that best predicts a tenth of the readings."""
        start, is_held = self._starts(1, _RANK)[:, :, 0], np.arange(powers.shape[1]) % 10 == 9
        fits = self._fits(self.patterns, powers, start)
        if not is_held.any():
            return self.patterns[:, powers.argmax()]
        held = Retrieval(self.patterns[:, is_held], powers[:, is_held], _RIDGE)
        trials = self._fits(self.patterns[:, ~is_held], powers[:, ~is_held], start)
        one, wide = (held.misfit(fit[:, :, None]).item() for fit in trials)
        return self._solved(fits[one > 2 * wide])

    def _solved(self, fits: Complexes) -> Complexes:
        channels = Channels.from_cascade(fits[..., 1:, :], fits[..., 0, :])
        return solve(channels, self.codebook, self.num_active, self.solver).w

    def _conditional_mean(self) -> Complexes:
        num_ports = self.patterns.shape[-1]
        values = np.broadcast_to(self.codebook.values, (num_ports, self.codebook.size))
        was_set = self.patterns[..., None] == values
        totals, counts = np.einsum("bt,btml->bml", self.powers, was_set), was_set.sum(1)
        means = np.where(counts, totals / np.maximum(counts, 1), -1)
        w = values[np.arange(num_ports), means.argmax(-1)]
        np.put_along_axis(w, np.argsort(-means.max(-1))[:, self.num_active :], 0, 1)
        return w


def ports_and_codewords(w: Complexes, codebook: Codebook) -> tuple[Integers, Integers]:
    """Return the ports of `w` [B, M] that are on, and the codewords nearest to their values."""
    ports = np.nonzero(w)[1].reshape(len(w), -1)
    values = np.broadcast_to(codebook.values, (w.shape[1], codebook.size))[ports]
    return ports, np.abs(values - np.take_along_axis(w, ports, 1)[..., None]).argmin(-1)


class Retrieval:
    """Phase retrieval: fits channels to `powers` [B, T] under `patterns` [B, T, M], with a `ridge`.

    The unknowns x [U, r] are the direct link and each port's cascade, in r dimensions that stand
    for the antennas and subcarriers. The pattern w gives the amplitude ``||[1, w] @ x||``.
    """

    def __init__(self, patterns: Complexes, powers: Reals, ridge: float) -> None:
        self._regressors = x = np.insert(patterns, 0, 1, axis=-1).astype(np.complex64)
        self._amplitudes = np.sqrt(powers).astype(np.float32)[..., None, None]
        self._ridge, (count, size) = ridge, x.shape[1:]
        if count < size:  # The same matrix, from the smaller system.
            inverse = adjoint(np.linalg.solve(x @ adjoint(x) + ridge * np.eye(count), x))
        else:
            inverse = np.linalg.solve(adjoint(x) @ x + ridge * np.eye(size), adjoint(x))
        self._inverse = inverse.astype(np.complex64)

    def fit(self, starts: Complexes, steps: int, reflection: float) -> Complexes:
        """Return [B, U, r], the best fit that is reached from any of `starts` [B, U, S, r].

        This is Luke, "Relaxed averaged alternating reflections for diffraction imaging". At a
        `reflection` of 1 it is Douglas-Rachford, and at 1/2 it alternates two projections.
        """
        size, unknowns, _, rank = starts.shape
        z = self._regressors @ starts.reshape(size, unknowns, -1).astype(np.complex64)
        for step in range(steps):
            read = self._with_amplitudes(z, rank)
            share = reflection if step < (1 - _SETTLING) * steps else 0.5
            fitted = self._regressors @ (self._inverse @ (2 * read - z))
            z = share * (z + fitted) + (1 - 2 * share) * read
        fits = (self._inverse @ self._with_amplitudes(z, rank)).reshape(starts.shape)
        return fits[np.arange(size), :, self.misfit(fits).argmin(1)]

    def misfit(self, fits: Complexes) -> Reals:
        """Return [B, S], the mean squared error of the amplitudes under `fits` [B, U, S, r]."""
        z = self._regressors @ fits.reshape(*fits.shape[:2], -1)
        amplitudes = np.linalg.norm(z.reshape(*z.shape[:2], *fits.shape[2:]), axis=-1)
        return ((amplitudes - self._amplitudes[..., 0]) ** 2).mean(1)

    def perturbed(self, fit: Complexes, count: int, rng: np.random.Generator) -> Complexes:
        """Return [B, count, U, r]: `fit` plus errors as large as itself, where least was read."""
        (size, unknowns, rank), draw = fit.shape, NumPyRandomness(rng).complex_normal
        white = draw((size, unknowns, count * rank))
        heard = self._regressors @ white
        errors = white - self._inverse @ (heard + self._ridge**0.5 * draw(heard.shape))
        errors = errors.reshape(size, unknowns, count, rank).swapaxes(1, 2)
        powers = (
            squared(x[..., 1:, :]).sum((-2, -1), keepdims=True) for x in (fit[:, None], errors)
        )
        return fit[:, None] + errors * np.sqrt(np.divide(*powers))

    def _with_amplitudes(self, z: np.ndarray, rank: int) -> np.ndarray:
        vectors = z.reshape(*z.shape[:2], -1, rank)
        lengths = np.sqrt(squared(vectors) @ np.ones((rank, 1), np.float32)) + 1e-12
        return (vectors * (self._amplitudes / lengths)).reshape(z.shape)
