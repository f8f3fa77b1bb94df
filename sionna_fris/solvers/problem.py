"""What every solver sees."""

import copy
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris._compile import Complexes, Integers, Reals
from sionna_fris.hardware.coupling import Coupling, check_coupling
from sionna_fris.model.channels import Channels, Links, MIMOChannels, check_shapes, checked, select
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.surface import check_num_active
from sionna_fris.objectives.base import Design, Objective, squared
from sionna_fris.objectives.power import Power
from sionna_fris.solvers.kernels import power
from sionna_fris.solvers.kernels.codewords import restricted, table_of
from sionna_fris.solvers.kernels.hashing import draw, fingerprint
from sionna_fris.solvers.kernels.power import PowerTask
from sionna_fris.solvers.kernels.vectors import mrt_rows
from sionna_fris.solvers.solution import AnySolution, MIMOSolution, Solution

_ENTRIES_AT_ONCE = 2**19  # Of the links of the configurations that are evaluated together.


class Problem:
    """B realisations of: switch on K ports, each with a codeword, to maximise an objective.

    `solve` makes these, one for each piece of the batch, and hands them to the method. One that
    tries its candidates with `evaluate` serves every objective, band and coupling. One for power
    maximises ``||direct + sum_m w_m cascade[m]||^2``. Its attributes are read-only.

    Args:
        channels: The whole batch.
        rows: The piece of it, counted along the flattened batch.
        codebook: The coefficients that a port can take.
        num_active: K.
        stop: [1] integers, which turn from 0 to 1 when the result is no longer wanted, as after
            Ctrl-C. A long loop on a thread of `solve` must watch it.
        objective, wideband, coupling, known_ports, groups: As in `solve`. As attributes they are
            filled in: the objective is `Power` for None, and the groups [M] are all 0.

    Attributes:
        batch_size: The number of realisations in this piece, B.
        num_ports: The number of ports, M.
        surface_ports: [M], each port's number on the surface. A problem holds only the
            `known_ports`, and counts them from 0.
        group_sizes: [G], how many ports are on in each group.
        has_groups: Whether there is more than one.
        channel_shape: The subcarriers F, rows R and antennas N of an effective channel.
        table: The codebook in the form that compiled kernels read.
        whole_batch_shape: The batch axes of all the pieces together.

    Example:
        >>> def best_of_ten(problem):
        ...     rngs = map(np.random.default_rng, problem.seeds())
        ...     keys = np.array([rng.random((10, problem.num_ports)) for rng in rngs])
        ...     ports = keys.argsort()[..., : problem.num_active]  # [B, 10, K]
        ...     best = problem.evaluate(ports, 0 * ports).argmax(axis=1)
        ...     return problem.solution(ports[np.arange(len(best)), best], 0 * ports[:, 0])
        >>> channels = fris.Scenario().sample(5, seed=0)
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, best_of_ten).ports.shape
        (5, 2)
    """

    rows: slice
    batch_size: int
    _read_only: frozenset[str] = frozenset()

    def __init__(
        self,
        channels: Links,
        rows: slice,
        codebook: Codebook,
        num_active: int | Sequence[int],
        stop: Integers,
        *,
        objective: Objective | None = None,
        wideband: bool = False,
        coupling: Coupling | None = None,
        known_ports: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> None:
        self._given = channels = _as_arrays(channels)
        check_codebook(codebook, channels.num_ports)
        labels, self.group_sizes = check_groups(groups, num_active, channels.num_ports)
        self.num_active, self.has_groups = int(self.group_sizes.sum()), len(self.group_sizes) > 1
        self.objective = (Power() if objective is None else objective).with_ports(self.num_active)
        self.objective.check(channels.num_rows)
        self.wideband, shape = _checks.flag("wideband", wideband), channels.batch_shape
        if wideband and not all(shape[-1:] or [0]):
            raise ValueError(
                f"wideband=True but the channels have the batch axes {shape}: "
                "give the subcarriers as the last of them"
            )
        self.whole_batch_shape, band = (shape[:-1], shape[-1]) if wideband else (shape, 1)
        self.channel_shape = band, channels.num_rows, channels.num_bs_ant
        self.coupling = check_coupling(coupling, channels.num_ports)
        self.known_ports = _mask(known_ports, labels, self.group_sizes, coupling)
        self.surface_ports = np.flatnonzero(self.known_ports)
        self.num_ports, self.groups = len(self.surface_ports), labels[self.known_ports]
        self.codebook = restricted(codebook, self.surface_ports)
        self.table = table_of(self.codebook)
        self.stop = self._stop = stop  # The guide of release 0.1 gave it the second name.
        self._select(range(math.prod(self.whole_batch_shape)), rows)
        self._read_only = frozenset(name for name in vars(self) if not name.startswith("_"))

    def _select(self, among: range, rows: slice) -> None:
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise _checks.invalid("rows", rows, "a slice with no step")
        chosen = among[rows]
        first, size = chosen.start, len(chosen)
        vars(self).update(rows=slice(first, first + size), batch_size=size)
        self._channels: MIMOChannels | None = None
        self._power_task: PowerTask | None = None

    def __setattr__(self, name: str, value: object) -> None:
        if name in self._read_only:
            raise AttributeError(f"Problem.{name} is read-only: make a new Problem")
        super().__setattr__(name, value)

    def piece(self, rows: slice) -> "Problem":
        """Return the problem of some of the B realisations."""
        piece = copy.copy(self)
        piece._select(range(self.rows.start, self.rows.stop), rows)
        return piece

    def with_links(self, links: MIMOChannels, objective: Objective) -> "Problem":
        """Return the same choice of ports for other `links` [B, F] and another `objective`."""
        other = copy.copy(self)
        vars(other).update(_given=links, objective=objective)
        other._select(range(len(links.ris_ue)), slice(None))
        return other

    def single(self, row: int) -> "Problem":
        """Return the problem of one of the B realisations."""
        return self.piece(slice(row, row + 1))

    @property
    def is_uncoupled_power(self) -> bool:
        """Whether the objective is the squared norm that `direct` and `cascade` describe."""
        return type(self.objective) is Power and self.coupling is None

    @property
    def solution_type(self) -> type[AnySolution]:
        """`Solution` for the power of flat `Channels`, and `MIMOSolution` for all else."""
        is_one_link = isinstance(self._given, Channels) and not self.wideband
        return Solution if is_one_link and type(self.objective) is Power else MIMOSolution

    @property
    def channels(self) -> MIMOChannels:
        """The links with the batch axes [B, F], where F is 1 for a flat channel.

        A blocked direct link is zeros.
        """
        if self._channels is None:
            links = self._links()
            self._check_finite(sum(squared(np.asarray(link)).sum() for link in links))
            self._channels = links
        return self._channels

    @property
    def direct(self) -> Complexes:
        """[B, N], zeros where the direct link is blocked. Rows and subcarriers join the N axis."""
        return self.power_task.c

    @property
    def cascade(self) -> Complexes:
        """[B, M, N], the channel through each port on its own, in the same form as `direct`."""
        return self.power_task.v

    @property
    def port_powers(self) -> Reals:
        """[B, M], the squared norm of each port's `cascade`."""
        return self.power_task.powers

    @property
    def power_task(self) -> PowerTask:
        """Those three with the codebook and the groups, in the form that compiled kernels read.

        :meta private:
        """
        if self._power_task is None:
            bs_ris, ris_ue, bs_ue = map(np.asarray, self._links())
            scale = 1 / math.sqrt(self.channel_shape[0])
            bs_ris = bs_ris[:1] if bs_ris.strides[0] == 0 else bs_ris  # It is common to all.
            ris_ue = ris_ue if scale == 1 else scale * ris_ue
            v, powers = power.cascade_rows(_native(bs_ris), _native(ris_ue))
            c = np.multiply(scale, bs_ue, order="C").reshape(len(v), v.shape[2])
            self._check_finite(powers.sum() + c.sum())
            groups = self.groups, self.group_sizes
            self._power_task = PowerTask(c, v, powers, self.table, *groups, self.stop)
        return self._power_task

    def _links(self) -> MIMOChannels:
        """Return `channels`, without the pass over them that checking takes."""
        if self._channels is not None:
            return self._channels
        size, band, rows = self.batch_size, self.channel_shape[0], self.rows
        whole = self._given.as_mimo()
        bs_ris, ris_ue, bs_ue = whole.take(slice(rows.start * band, rows.stop * band))
        if self.num_ports < whole.num_ports:
            bs_ris, ris_ue = bs_ris[..., self.known_ports, :], ris_ue[..., self.known_ports]
        bs_ue = np.zeros(self.channel_shape[1:]) if bs_ue is None else bs_ue
        links = (np.asarray(link, np.complex128) for link in (bs_ris, ris_ue, bs_ue))
        return MIMOChannels._make(
            np.broadcast_to(x, (size * band, *x.shape[-2:])).reshape(size, band, *x.shape[-2:])
            for x in links
        )

    def _check_finite(self, total: complex) -> None:
        if not np.isfinite(total):
            checked(self._given)  # Names the entry.

    def evaluate(self, ports: ArrayLike, codewords: ArrayLike) -> Reals:
        """Return [B, C], the objective's value for C configurations of each realisation.

        Args:
            ports: [B, C, K], or [C, K] for all realisations alike; distinct within a configuration.
                K may be less than `num_active`, for a configuration that is being built.
            codewords: The codeword of each of them, in the same shape.
        """
        ports, codewords = np.broadcast_arrays(ports, codewords)
        if ports.ndim not in (2, 3) or ports.shape[:-2] not in ((), (1,), (self.batch_size,)):
            fix = f"[{self.batch_size}, configurations, K]"
            raise _checks.wrong_shape("ports", ports.shape, fix)
        w = self.codebook.coefficients(ports, codewords)
        if np.any(ports >= self.num_ports) or not np.diff(np.sort(ports)).all():
            raise ValueError(f"ports is not valid: give distinct indices below {self.num_ports}")
        values = np.empty((self.batch_size, ports.shape[-2]))
        ports, w = (np.broadcast_to(x, (*values.shape, x.shape[-1])) for x in (ports, w))
        band, num_rows, num_bs_ant = self.channel_shape
        count = self.num_active if self.coupling is None else self.num_ports
        entries = (band * (num_rows + num_bs_ant) + self.num_active) * count
        step = max(_ENTRIES_AT_ONCE // entries, 1)
        for start in range(0, values.size, step):
            if self.stop[0]:
                raise InterruptedError("the search was stopped")
            where = np.unravel_index(np.arange(start, min(start + step, values.size)), values.shape)
            values[where] = self._design(where[0], ports[where], w[where]).value
        return values

    def _design(self, rows: Integers, ports: Integers, w: Complexes) -> Design:
        """Return the design of each of the realisations `rows` [C], with `w` on `ports` [C, K]."""
        if self.coupling is None:  # Ports that are off play no part.
            h = through(self.channels, rows, ports).effective(w[:, None])
        else:
            on_all = np.zeros((len(rows), 1, self.num_ports), np.complex128)
            np.put_along_axis(on_all, ports[:, None], w[:, None], 2)
            h = select(self.channels, rows).effective(on_all, self.coupling)
        return self.objective.design_bands(h, self.wideband)

    def solution(
        self,
        ports: ArrayLike,
        codewords: ArrayLike,
        *,
        upper_bound: ArrayLike = np.inf,
        iterations: ArrayLike = 0,
        trace: ArrayLike = (),
    ) -> AnySolution:
        """Check a configuration for each realisation, and work out the rest of its solution.

        Args:
            ports: [B, K] or [K], distinct, in any order.
            codewords: [B, K] or [K], the codeword of each of them.
            upper_bound: [B], a bound on the objective that the method has proved. The one that
                follows from the triangle inequality is used where that is lower.
            iterations: [B], the work done.
            trace: [B, T], the gain along the way, which only a `Solution` has room for.
        """
        size, trace = self.batch_size, np.asarray(trace, np.float64)
        ports, codewords = self.checked(ports, codewords, size)
        w = np.zeros((size, self.num_ports), np.complex128)
        on_ports = self.table.values[ports % len(self.table.values), codewords]
        np.put_along_axis(w, ports, on_ports, 1)
        count = np.full(size, iterations, np.int64)
        if self.is_uncoupled_power and self.channel_shape[:2] == (1, 1):  # The same, but faster.
            x, value = power.combine_rows(self.power_task, ports, codewords)
            rates, precoder = value[:, None], mrt_rows(x)[:, None, :, None]
        else:
            value, rates, precoder = self._design(np.arange(size), ports, on_ports)
        bound, certified = self._certificate(value, upper_bound)
        if self.solution_type is Solution:
            f, trace = precoder[:, 0, :, 0], np.full((size, trace.shape[-1]), trace)
            return Solution(w, f, ports, codewords, value, bound, certified, count, trace)
        if trace.size:
            raise ValueError("trace needs Channels and the power objective: leave it out")
        precoder = precoder if self.wideband else precoder[:, 0]
        return MIMOSolution(w, ports, codewords, value, rates, precoder, bound, certified, count)

    def _certificate(self, value: Reals, proved: ArrayLike) -> tuple[Reals, np.ndarray]:
        """Return the lowest bound that is known, and whether `value` meets it."""
        own: ArrayLike = np.inf
        if self.is_uncoupled_power:
            own = power.triangle_rows(self.direct, self.port_powers, self.table, self.num_active)
        elif self.coupling is None:
            own = self.objective.upper_bound(self.row_gain_bounds(), self.channels.num_bs_ant)
        bound = np.minimum(proved, own)
        size = np.abs(np.where(np.isfinite(value), value, 0))
        # Where terms cancel, rounding is relative to the terms and not to the value.
        rounding = 1e-9 * np.where(np.isfinite(own), own, size) + np.finfo(float).tiny
        if not np.all(bound + rounding >= value):
            raise ValueError("upper_bound is below the gain that was reached: give a valid bound")
        bound = np.maximum(bound, value)
        return bound, bound <= value + power.CERTIFICATE_TOLERANCE * size

    def row_gain_bounds(self) -> Reals:
        """Return [B, F, R], each row's power gain if its K longest terms were all in line."""
        bs_ris, ris_ue, bs_ue = self.channels
        powers = squared(ris_ue) * squared(bs_ris).sum(axis=-1)[:, :, None]
        direct = np.array(bs_ue, order="C").reshape(-1, self.channels.num_bs_ant)
        powers = np.array(powers, order="C").reshape(-1, self.num_ports)
        bounds = power.triangle_rows(direct, powers, self.table, self.num_active)
        return bounds.reshape(ris_ue.shape[:3])

    def checked(
        self, ports: ArrayLike, codewords: ArrayLike, count: int
    ) -> tuple[Integers, Integers]:
        """Return `count` configurations as two [count, K] arrays, with the ports ascending.

        An infeasible one is refused.
        """
        shape = (count, self.num_active)
        for name, indices in (("ports", ports), ("codewords", codewords)):
            if np.shape(indices) not in (shape, shape[1:]):
                raise _checks.wrong_shape(name, np.shape(indices), f"{shape}, [B, K]")
            if np.asarray(indices).dtype.kind not in "iu":
                raise ValueError(f"{name} has dtype {np.asarray(indices).dtype}: give integers")
        ports, codewords = np.full(shape, ports, np.int64), np.full(shape, codewords, np.int64)
        if power.sort_rows(ports, codewords, self.table, self.num_ports):
            wanted = np.repeat(np.arange(len(self.group_sizes)), self.group_sizes)
            if self.has_groups and (np.sort(self.groups[ports]) != wanted).any():
                raise ValueError(
                    f"the ports do not keep to the groups: switch on {self.group_sizes.tolist()} "
                    "of them in problem.groups, as 'ao', 'global' and 'local_search' do"
                )
            return ports, codewords
        if ports.max() >= self.num_ports:
            raise ValueError(f"ports holds {ports.max()}: give indices below {self.num_ports}")
        self.codebook.coefficients(ports, codewords)  # Names any other index that is out of range.
        raise ValueError(f"ports holds a port twice: give {self.num_active} distinct ports")

    def seeds(self, seed: int = 0) -> Integers:
        """Return [B], a seed for each realisation, to give to ``numpy.random.default_rng``.

        It depends on `seed` and on the realisation's own coefficients alone. A method that draws
        from it gives the same result in any batch, on any worker, and when a study resumes.
        """
        key = _checks.integer("seed", seed, 0)
        return draw(self.fingerprints(), key, 0, 0, np.arange(1))[:, 0].copy()

    def fingerprints(self) -> Integers:
        """Return [B], a 32-bit hash of each realisation's coefficients, which `seeds` salts."""
        bs_ris, ris_ue, bs_ue = map(np.asarray, self._links())
        return fingerprint(bs_ris[..., 0], ris_ue, bs_ue)

    def own_rows(self, name: str, array: np.ndarray) -> np.ndarray:
        """Return [B, P], this piece's rows of an `array` [..., P] given for the whole batch."""
        shape = self.whole_batch_shape or (1,)
        try:
            whole = np.broadcast_to(array, shape + array.shape[-1:])
        except ValueError:
            raise ValueError(
                f"{name} has shape {array.shape}: give one row, or one for each realisation of "
                f"the batch {self.whole_batch_shape}"
            ) from None
        return whole[np.unravel_index(np.arange(self.rows.start, self.rows.stop), shape)]


def through(links: MIMOChannels, rows: Integers, ports: Integers) -> MIMOChannels:
    """Return the links [C, F] of the realisations `rows` [C] through their `ports` [C, K] alone."""
    bs_ris, ris_ue, bs_ue = map(np.asarray, links)
    where = rows[:, None], slice(None), ports
    incoming, outgoing = bs_ris[where].swapaxes(1, 2), ris_ue.swapaxes(2, 3)[where]
    return MIMOChannels._make([incoming, np.moveaxis(outgoing, 1, 3), bs_ue[rows]])


def _native(link: Complexes) -> Complexes:
    """Return `link` in the one array type that the kernels are compiled for."""
    view = np.require(link, np.complex128, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def _as_arrays(channels: Links) -> Links:
    if not isinstance(channels, MIMOChannels):
        _checks.instance("channels", channels, Channels, "Channels(bs_ris, ris_ue, bs_ue)")
    arrays = {name: np.asarray(x) for name, x in channels._asdict().items() if x is not None}
    channels = channels._replace(**arrays)
    check_shapes(channels)
    return channels


def check_groups(
    groups: ArrayLike | None, num_active: int | Sequence[int], num_ports: int
) -> tuple[Integers, Integers]:
    """Return each port's group [M], and how many ports are on in each [G]."""
    if (groups is None) != (np.ndim(num_active) == 0):
        raise ValueError(
            f"num_active={_checks.brief(num_active)} does not fit groups={_checks.brief(groups)}: "
            "give one number and no groups, or the ports' groups and a number for each group"
        )
    if groups is None:
        return np.zeros(num_ports, np.int64), np.full(1, check_num_active(num_active, num_ports))
    sizes = np.array([_checks.integer("num_active", k) for k in np.array(num_active, object)])
    labels = np.asarray(groups)
    if labels.shape != (num_ports,) or not np.isin(labels, range(len(sizes))).all():
        raise ValueError(
            f"groups={_checks.brief(groups)} is not valid: give each of the {num_ports} ports a "
            f"group from 0 to {len(sizes) - 1}, which is its place in num_active"
        )
    return labels.astype(np.int64), sizes


def _mask(
    known: ArrayLike | None, labels: Integers, sizes: Integers, coupling: Coupling | None
) -> NDArray[np.bool_]:
    num_ports = len(labels)
    mask = np.ones(num_ports, bool) if known is None else np.array(known)
    if mask.dtype != bool or mask.shape != (num_ports,):
        fix = f"True or False for each of the {num_ports} ports, as Pilots.known_ports does"
        raise _checks.invalid("known_ports", known, fix)
    counts = np.bincount(labels[mask], minlength=len(sizes))
    for group in np.flatnonzero(counts < sizes):
        raise ValueError(
            f"only {counts[group]} ports are {'there' if known is None else 'known'}"
            f"{f' in group {group}' * (len(sizes) > 1)}, and {sizes[group]} are to be on: "
            "give more ports, or a lower num_active"
        )
    if coupling is not None and not mask.all():
        raise ValueError(
            "a search with coupling needs the links of every port, since ports that are off "
            "scatter too: leave out known_ports or coupling"
        )
    return mask


class Method(Protocol):
    """What `solve` takes as `method`: any function or object that maps a `Problem` to a `Solution`.

    A method serves every objective, unless it has an attribute `objectives` that lists the names of
    those it does, such as ``("power",)``; it is then not given coupled ports either.

    Example:
        >>> def first_ports(problem):
        ...     ports = np.arange(problem.num_active)
        ...     return problem.solution(ports, codewords=np.zeros_like(ports))
        >>> channels = fris.Scenario().sample(5, seed=0)
        >>> fris.solve(channels, fris.Codebook.uniform(4), 2, first_ports).ports[0].tolist()
        [0, 1]
    """

    def __call__(self, problem: Problem, /) -> AnySolution:
        """Return ``problem.solution(...)`` for the configurations chosen."""
