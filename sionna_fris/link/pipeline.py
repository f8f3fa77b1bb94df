"""From drawn channels to what the receiver gets: learn, choose, set the ports, precode."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris.hardware.base import Amplifiers, Hardware, whitening, with_phase_noise
from sionna_fris.hardware.coupling import Coupling, effective_rows
from sionna_fris.knowledge.base import Knowledge, Sounding
from sionna_fris.knowledge.choosers import Chooser, Testbed
from sionna_fris.link.search import Search, power_design, takes_noise
from sionna_fris.model.channels import Channels, Links, MIMOChannels, select
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import PRECODERS, matched_beam, zero_forcing
from sionna_fris.objectives.base import Design
from sionna_fris.objectives.power import Power
from sionna_fris.objectives.power_control import PowerControl
from sionna_fris.objectives.secrecy_rate import SecrecyRate
from sionna_fris.shim import dispatch
from sionna_fris.shim.dispatch import Complexes, Randomness, Reals, Tensor, operations, scaled
from sionna_fris.solvers.solution import AnySolution, as_mimo

DIRECTIONS = ("downlink", "uplink")


class Band(Protocol):
    """Links on many subcarriers, which are worked out only where they are asked for."""

    @property
    def size(self) -> int:
        """The number of subcarriers."""

    def at(self, indices: ArrayLike) -> MIMOChannels:
        """Return the links [B, F] on some of the subcarriers."""

    def rounded(self, links: Links) -> Links:
        """Return `links` in the precision of the link."""

    def holding(self, links: Links) -> Self:
        """Return the band that consists of `links` [B, F]."""

    def equivalent(self) -> Channels:
        """Return flat channels whose gain is the band's mean power, for every configuration."""


Drawn: TypeAlias = Links | Band
Noise: TypeAlias = Tensor  # A number, an array or a tensor, or None.
Optimizer: TypeAlias = Callable[..., AnySolution]
Precoder: TypeAlias = Callable[[Complexes], Complexes]  # From a channel [..., R, N] to [..., N, S].


class Others(NamedTuple):
    """What a source of channels can tell of other times.

    Attributes:
        earlier: The channels as they were when they were learnt, if they have changed since.
        fadings: Draws so many more channels, with the users where they are, on one batch axis: for
            all realisations alike, or for each, with the realisation counting fastest.
    """

    earlier: Drawn | None = None
    fadings: Callable[[int], Drawn] | None = None


NO_OTHERS = Others()


@dataclass(frozen=True)
class Pipeline:
    """What stands between the drawn channels and the signal, in every link and study.

    The channels are always the downlink's; the uplink's are their transposes.

    Attributes:
        optimizer: A `Search` or `FRISOptimizer`, any other function from the known channels to a
            solution, or None to remove the surface.
        knowledge: The steps from the true channels to the known ones; none is perfect knowledge.
        phase_noise_deg: The standard deviation of the ports' phase errors, which nobody knows.
        coupling: The true coupling between the ports.
        direction: One of `DIRECTIONS`.
        search_frequencies: The most subcarriers of a band that are measured or searched on.
        reference_gain: The optimizer sees the channels and the noise in units of this power gain.
    """

    optimizer: Optimizer | None = None
    knowledge: tuple[Knowledge, ...] = ()
    phase_noise_deg: float = 0.0
    coupling: Coupling | None = None
    direction: str = "downlink"
    search_frequencies: int | None = None
    reference_gain: float = 1.0

    def __post_init__(self) -> None:
        if self.hardware is None:
            return
        kind = type(self.hardware).__name__
        self.hardware.refuse_coupling(self.coupling is not None)
        if self.amplifiers and self.direction == "uplink":
            raise ValueError(
                "Amplifiers are modelled in the downlink only, since their noise and their budget "
                "are not reciprocal: give direction='downlink'"
            )
        if any(step.includes_coupling or isinstance(step, Chooser) for step in self.knowledge):
            raise ValueError(
                f"{kind} needs each hop on its own, and pilots, readings and statistics are "
                "modelled for passive ports with one side: use an estimation error instead"
            )

    @property
    def hardware(self) -> Hardware | None:
        """The ports for which the optimizer chooses, or None for passive ones."""
        return getattr(self.optimizer, "hardware", None)

    @property
    def amplifiers(self) -> Amplifiers | None:
        """The same, if they add noise."""
        return amplifiers_of(self.optimizer)

    @property
    def search(self) -> Search | None:
        """The settings of the optimizer, if it is the package's own."""
        search = getattr(self.optimizer, "search", self.optimizer)
        return search if isinstance(search, Search) else None

    @property
    def measured_coupling(self) -> Coupling | None:
        """The coupling that the precoder allows for, whatever the optimizer knew.

        The base station can measure the channel once the surface is set, unless all that it has is
        an estimate that already includes the coupling.
        """
        return None if any(step.includes_coupling for step in self.knowledge) else self.coupling

    def num_slots(self, source: Links | Scenario) -> int:
        """Return the symbols spent on learning one realisation of `source`."""
        return sum(step.num_slots(source, self.optimizer is not None) for step in self.knowledge)

    def learn(self, true: Drawn, randomness: Randomness, no: Noise = None) -> Drawn:
        """Return what is known of the `true` channels; the arguments are those of `run`."""
        if all(isinstance(step, Chooser) for step in self.knowledge):
            return true
        sounding = Sounding(randomness, no, self.coupling, self.optimizer is not None)
        measured = sampled(true, self.search_frequencies)
        known = measured if isinstance(true, Links) else true.rounded(measured)
        for step in self.knowledge:
            known = step.learn(known, sounding)
        return known if isinstance(true, Links) else true.holding(known)

    def run(
        self,
        true: Drawn,
        randomness: Randomness,
        no: Noise = None,
        *,
        num_streams: int | None = None,
        known: Drawn | None = None,
        others: Others = NO_OTHERS,
    ) -> "Configured":
        """Configure the surface from what is known of the `true` channels.

        Args:
            true: The channels as drawn.
            randomness: The source of the errors, of the estimate and then of the phases.
            no: Sionna's noise power, for streams of unit power each, in the units of `true`: a
                number, or one for each entry of the first batch axis. Pilots and objectives that
                have no noise power of their own take it.
            num_streams: How many streams share the power of 1 that an objective assumes. By
                default there is one for each row, or in the downlink what the objective sends.
            known: What `learn` returned, if several optimizers are to share one estimate.
            others: The same link at other times.
        """
        earlier, fadings = others
        measured = true if earlier is None else earlier
        known = self.learn(measured, randomness, no) if known is None else known
        if self.optimizer is None:
            return Configured(self, true, known)
        sample = sampled(known, 1)
        objective_no = self._objective_noise(no, sample, num_streams)
        usable = self._usable_ports(sample.num_ports)
        extras = {"no": objective_no, "known_ports": usable}
        for step in self.knowledge:
            if isinstance(step, Chooser):
                more = [fadings(step.fadings)] if fadings and step.fadings else []
                extras["chosen"] = self._ask(step, [measured, *more], randomness, no, objective_no)
        solution, is_thinned = self._choose(known, extras)

        ops = operations(*sample)
        told = ops.like(solution.w, sample.bs_ris)
        if usable is not None:  # An optimizer of the user's own may have chosen any port.
            told = told * ops.like(usable, told)
        if self.coupling is not None:
            self.coupling.check_ports(told.shape[-1])
        taken = with_phase_noise(told, self.phase_noise_deg, randomness)
        saw_the_truth = self.coupling == getattr(self.optimizer, "coupling", None) and not (
            is_thinned or self.knowledge or self.phase_noise_deg or earlier is not None
        )
        return Configured(self, true, known, solution, told, taken, objective_no, saw_the_truth)

    def _objective_noise(self, no: Noise, links: Links, num_streams: int | None) -> Noise:
        """Return `no` as the optimizer's objective takes it, or None if that has its own."""
        if self.search is None or not takes_noise(self.search.objective):
            return None
        objective = self.search.objective
        if no is None:
            raise ValueError(
                f"{type(objective).__name__}() takes the link's noise power, and the link was "
                "given none: pass no= to the call, to generate or to the channel model"
            )
        if num_streams is None and self.direction == "downlink":
            num_streams = objective.num_streams(links.num_rows, links.num_bs_ant)
        return no / ((num_streams or links.num_rows) * self.reference_gain)

    def _usable_ports(self, num_ports: int) -> NDArray[np.bool_] | None:
        """Return [M], the ports of which anything is known, or None if that is all of them."""
        masks = [step.known_ports(num_ports) for step in self.knowledge if step.omits_ports]
        return np.all(masks, axis=0) if masks else None

    def _ask(
        self, chooser: Chooser, drawn: list[Drawn], randomness: Randomness, *noises: Noise
    ) -> Tensor:
        """Return what `chooser` chooses on the host, given the link's and the objective's noise."""
        search, name = self.search, type(chooser).__name__
        if search is None:
            raise TypeError(f"{name} needs the codebook of a FRISOptimizer: give one as optimizer")
        if search.groups is not None and not chooser.fadings:
            raise ValueError(f"{name} tries patterns that ignore groups: give Pilots or Statistics")
        links = [sampled(x, self.search_frequencies).as_mimo() for x in drawn]
        band = 1 if isinstance(drawn[0], Links) else links[0].ris_ue.shape[1]

        def on_host(entropy: Reals, no: Noise, objective_no: Noise, *arrays: Complexes) -> Tensor:
            now = _regrouped(arrays[:3], -1, band)
            more = _regrouped(arrays[3:], chooser.fadings, -1, band) if arrays[3:] else None

            def solve_ergodic(draws: MIMOChannels, rows: np.ndarray) -> AnySolution:
                own = objective_no[rows] if np.ndim(objective_no) else objective_no
                return search(self.in_optimizer_units(draws), True, own, ergodic=True)

            rng = np.random.default_rng(list(entropy.tobytes()))
            settings = search.codebook, search.num_active, search.method, search.objective
            testbed = Testbed(now, no, self.coupling, rng, *settings, more, solve_ergodic)
            return [np.stack(chooser.choose(testbed), 1)]

        ops = operations(*links[0])
        noises = tuple(x if x is None else ops.cast(x, "float64") for x in noises)
        inputs = [randomness.normal((4,)), *noises, *chain(*links)]
        specs = [((None, 2, search.num_active), "int64")]
        return ops.eagerly(ops.host_call, on_host, inputs, specs, f"{name}_cannot_run_under_XLA")[0]

    def _choose(self, known: Drawn, extras: dict[str, Tensor]) -> tuple[AnySolution, bool]:
        """Return the optimizer's solution, and whether it saw only some of the subcarriers."""
        optimizer, search = self.optimizer, self.search
        assert optimizer is not None
        extras = {name: x for name, x in extras.items() if x is not None and search is not None}
        if isinstance(known, Links):
            return optimizer(self.in_optimizer_units(known), **extras), False
        if search is None and getattr(optimizer, "wideband", False):
            return optimizer(known.rounded(sampled(known))), False
        if search and (type(search.objective) is not Power or search.coupling or search.hardware):
            links = sampled(known, self.search_frequencies)
            return optimizer(links, wideband=True, **extras), links.bs_ris.shape[1] < known.size
        extras |= {} if search is None else {"wideband": False}
        solution = optimizer(known.equivalent(), **extras)
        # The beam is for antennas that do not exist.
        return solution._replace(f=solution.f[..., :0]), False  # type: ignore[union-attr, call-arg]

    def in_optimizer_units(self, links: Links) -> Links:
        """Return `links` over the root of `reference_gain`."""
        return links if self.reference_gain == 1 else links.scaled(self.reference_gain**-0.5)


def amplifiers_of(optimizer: Optimizer | None) -> Amplifiers | None:
    """Return the hardware for which `optimizer` chooses, if it adds noise."""
    hardware = getattr(optimizer, "hardware", None)
    return hardware if isinstance(hardware, Amplifiers) else None


def _regrouped(links: Sequence[Complexes], *batch: int) -> MIMOChannels:
    """Return the three `links` in double precision, each with all the `batch` axes."""
    whole = select(MIMOChannels._make(links), ())
    return MIMOChannels._make(
        x if x is None else np.asarray(x, np.complex128).reshape(*batch, *x.shape[-2:])
        for x in whole
    )


class Configured(NamedTuple):
    """Channels with the surface set, from which a link reads what it sends through.

    Attributes:
        pipeline: What made it.
        true: The channels that carry the signal.
        known: The channels from which the configuration was chosen.
        solution: What the optimizer returned, or None without a surface.
        told: [..., M], the coefficients that the ports were told to take.
        taken: [..., M], those that they took.
        objective_no: The noise power that the objective was given, if it has none of its own.
        saw_the_truth: Whether what `solution` claims holds for the true channel.
    """

    pipeline: Pipeline
    true: Drawn
    known: Drawn
    solution: AnySolution | None = None
    told: Complexes | None = None
    taken: Complexes | None = None
    objective_no: Noise = None
    saw_the_truth: bool = True

    def channel(self) -> Complexes:
        """Return the true channel of the downlink: [..., R, N], or [B, F, R, N] over a band."""
        return self._through(self.true, self.taken, self.pipeline.coupling)

    def expected_channel(self) -> Complexes:
        """Return the same as the base station believes it to be."""
        return self._through(self.known, self.told, self.pipeline.measured_coupling)

    def streams(self, precoder: Precoder | None = None) -> Complexes:
        """Return the channel from each stream to each receive antenna, for a power of 1 in all.

        In the downlink that is [..., R, S], through `precoder` of the `expected_channel`, or else
        through the solution's own weights. In the uplink every row sends a stream: [..., N, R].
        """
        h = self.channel()
        ops = operations(h)
        if self.pipeline.direction == "uplink":
            return scaled(ops.matrix_transpose(h), h.shape[-2] ** -0.5)
        if precoder is not None:
            return h @ ops.like(self._within_budget(precoder(self.expected_channel())), h)
        weights = None if self.solution is None else as_mimo(self.solution).precoder
        if weights is None or (h.shape[-2] > 1 and not hasattr(self.solution, "precoder")):
            raise TypeError(
                f"there is no precoder for {h.shape[-2]} rows: give one, or an optimizer that "
                "returns a MIMOSolution"
            )
        return h @ ops.like(weights, h)

    def _within_budget(self, weights: Complexes) -> Complexes:
        """Return the precoder `weights`, scaled down if any amplifiers could not pass it on."""
        amplifiers = self.pipeline.amplifiers
        if amplifiers is None:
            return weights
        assert isinstance(self.known, Links)
        idle, sent = (amplifiers.sent(self.known, self.told, x) for x in (0 * weights, weights))
        excess = operations(weights).maximum((sent - idle) / (amplifiers.power - idle), 1.0)
        return scaled(weights, excess[..., None, None] ** -0.5)

    def added_noise(self) -> Complexes | None:
        """Return [..., R, R], the covariance of any amplifiers' noise, for a power of 1 sent."""
        assert isinstance(self.true, Links)
        amplifiers = self.pipeline.amplifiers
        return None if amplifiers is None else amplifiers.covariance(self.true, self.taken)

    def whitened(self, streams: Complexes, no: Noise, together: Reals) -> Complexes:
        """Return what `streams` [B, R, S] are worth in a white noise `no`, without amplifiers'.

        `no` is for a power of 1 sent in all, and `together` is that of `whitening`.
        """
        added = self.added_noise()
        if added is None:
            return streams
        ops = operations(added)
        inverse = dispatch.along_batch(1 / ops.cast(no, "float64"), 3)
        left = whitening(scaled(ops.cast(added, "complex128"), inverse), together)
        return ops.like(left, streams) @ streams

    def precoded(self, precoder: str, no: Noise) -> Complexes:
        """Return the `streams` through one of `PRECODERS`, at Sionna's noise power `no`."""
        assert isinstance(self.true, Links)
        num_rows, num_bs_ant = self.true.num_rows, self.true.num_bs_ant
        if precoder == "zf" and num_rows > num_bs_ant:
            raise ValueError(
                f"precoder='zf' needs an antenna for each of {num_rows} rows, and there are "
                f"{num_bs_ant}: give fewer rows, or another precoder"
            )
        if precoder == "objective" and self.solution is None:
            raise ValueError("precoder='objective' needs an optimizer: give one, or 'rzf' or 'zf'")
        loading = no / num_rows if precoder == "rzf" and no is not None else 0.0
        return self.streams(None if precoder == "objective" else partial(zero_forcing, no=loading))

    def beamformed(self) -> Complexes:
        """Return [...], the channel of one stream between the base station and a single row."""
        search, coupling = self.pipeline.search, self.pipeline.measured_coupling
        if self.pipeline.direction == "uplink":  # The antennas are combined by maximum ratio.
            h = self.channel()
            return operations(h).like(dispatch.norm(h), h)[..., 0, 0]
        # An optimizer of the user's own keeps its beam.
        is_misled = search is not None and coupling not in (None, search.coupling)
        return self.streams(matched_beam if is_misled or self.solution is None else None)[..., 0, 0]

    def judged(self) -> AnySolution:
        """Return the solution, with what it reaches on the true channel under the best precoder."""
        solution, search = self.solution, self.pipeline.search
        assert solution is not None
        if self.saw_the_truth:
            return solution
        h = scaled(self.channel(), self.pipeline.reference_gain**-0.5)
        ops, is_band = operations(h), not isinstance(self.true, Links)
        fields: dict[str, Tensor] = {}
        if hasattr(solution, "gain"):
            fields["gain"] = power_design(h, is_band).value
            if not is_band:
                fields["f"] = matched_beam(h)[..., 0]
        elif search is not None:
            fields = self._design(search, h, is_band)._asdict()
        fields = {name: ops.like(x, getattr(solution, name)) for name, x in fields.items()}
        if hasattr(solution, "certified"):  # Nothing was proved of this channel.
            fields["upper_bound"] = ops.zeros_like(solution.upper_bound) + math.inf
            fields["certified"] = ops.zeros_like(solution.certified)
        return solution._replace(**fields)

    def _design(self, search: Search, h: Complexes, is_band: bool) -> Design:
        """Return the objective's design for `h`, worked out on the host for all but `Power`."""
        if type(search.objective) is Power:
            return power_design(h, is_band)
        ops, (*batch, num_rows, num_bs_ant) = operations(h), h.shape
        outer = batch[:-1] if is_band else batch
        precoder = (*batch, num_bs_ant, search.objective.num_streams(num_rows, num_bs_ant))
        specs = [(outer, "float64"), ((*outer, num_rows), "float64"), (precoder, "complex128")]
        no = None if self.objective_no is None else ops.cast(self.objective_no, "float64")
        if self.pipeline.amplifiers:
            links = self.pipeline.in_optimizer_units(sampled(self.true).as_mimo())
        else:  # The channel as a direct link, beside a dummy port.
            links = MIMOChannels._make([h[..., :1, :], h[..., :1], h])

        def on_host(w: Complexes, no: Noise, *links: Complexes) -> Design:
            return search.design(MIMOChannels._make(links), w, is_band, no)

        return Design(*ops.host_call(on_host, [self.taken, no, *links], specs, "design"))

    def _through(self, links: Drawn, w: Complexes | None, coupling: Coupling | None) -> Complexes:
        rows, is_band = sampled(links).as_mimo(), not isinstance(links, Links)
        if w is None or self.solution is None:
            return rows.effective(np.zeros(rows.num_ports))
        if self.pipeline.hardware is not None:
            return self.pipeline.hardware.channel(rows, w[:, None] if is_band else w)
        # On a flat channel, an optimizer of the user's own may return a soft w and no ports.
        is_sparse = is_band or self.pipeline.search is not None
        num_active = self.solution.ports.shape[-1] if is_sparse else None
        return effective_rows(rows, w[:, None] if is_band else w, coupling, num_active)


def sampled(drawn: Drawn, most: int | None = None) -> Links:
    """Return flat links as they are, and a band whole or at the middles of `most` equal parts."""
    if isinstance(drawn, Links):
        return drawn
    count = min(drawn.size, most or drawn.size)
    return drawn.at((2 * np.arange(count) + 1) * drawn.size // (2 * count))


def check_precoder(precoder: str, direction: str, objective: object) -> str:
    """Return the name of a link's `precoder`, if it and `objective` make sense in `direction`."""
    if _checks.choice("precoder", precoder, PRECODERS) != "rzf" and direction == "uplink":
        raise ValueError(
            f"precoder={precoder!r} is for the downlink, since users cannot precode together: "
            "leave it out"
        )
    if direction == "uplink" and isinstance(objective, PowerControl):
        raise ValueError(
            f"{type(objective).__name__} chooses the base station's power, and in the uplink the "
            "users send: give direction='downlink', or another objective"
        )
    if direction == "uplink" and isinstance(objective, SecrecyRate):
        raise ValueError(
            "SecrecyRate is for a base station that sends, and in the uplink the eavesdropper "
            "would send too: give direction='downlink', or another objective"
        )
    return precoder
