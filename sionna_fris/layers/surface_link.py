"""What every link layer has: the pipeline, made from its settings, and its recordings."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling, check_coupling
from sionna_fris.knowledge.base import Knowledge, Sounding
from sionna_fris.knowledge.pilots import Pilots
from sionna_fris.layers.assignable import Assignable
from sionna_fris.layers.base import DTYPES, as_tensors, check_values
from sionna_fris.layers.pilots import FRISPilotEstimator
from sionna_fris.link import pipeline
from sionna_fris.link.pipeline import Configured, Drawn, Noise, Optimizer, Others, Pipeline
from sionna_fris.model.channels import Kind, Links
from sionna_fris.model.scenario import Scenario
from sionna_fris.shim import backend
from sionna_fris.shim.backend import SionnaRandomness, Tensor
from sionna_fris.solvers.solution import AnySolution

Estimator: TypeAlias = Knowledge | Callable[[Links], Links]

_FAR_DB = 25  # No link works with a noise this far above its signal.
_RECORD_FIX = (
    "put the `with link.record()` block around a call of the link, inside the innermost "
    "tf.function if there is one, and return what it recorded"
)


class Recording(list[AnySolution]):
    """The solutions of the draws inside a ``record()`` block.

    Attributes:
        num_slots: The symbols that learning one realisation of the last draw took.
    """

    num_slots = 0


class _EstimatingLayer(Knowledge):
    """A layer or a function from the true channels to the known ones, as the pipeline takes it."""

    def __init__(self, estimator: Callable[..., Links], cdtype: str) -> None:
        self.estimator, self.cdtype = estimator, cdtype

    def learn(self, true: Kind, sounding: Sounding) -> Kind:
        return cast(Kind, as_tensors(self.estimator(true), self.cdtype))


class _PilotLayer(_EstimatingLayer):
    """A `FRISPilotEstimator` as the pipeline takes it."""

    includes_coupling = True
    estimator: FRISPilotEstimator

    def learn(self, true: Kind, sounding: Sounding) -> Kind:
        pilots = self.estimator.pilots
        if not sounding.has_surface:
            return pilots.learn(true, sounding)
        noise = {"no": sounding.no} if pilots.no is None else {}
        estimate = self.estimator(true, coupling=sounding.coupling, **noise)
        return cast(Kind, as_tensors(estimate, self.cdtype))

    @property
    def omits_ports(self) -> bool:
        return self.estimator.pilots.omits_ports

    def known_ports(self, num_ports: int) -> NDArray[np.bool_]:
        return self.estimator.pilots.known_ports(num_ports)

    def num_slots(self, source: Links | Scenario, has_surface: bool = True) -> int:
        return self.estimator.pilots.num_slots(source, has_surface)


class SurfaceLink(Assignable):
    """A layer or a Sionna model that has its surface configured by the pipeline."""

    optimizer: Optimizer | None
    estimator: Estimator | None
    phase_noise_deg: float
    coupling: Coupling | None
    direction: str
    search_frequencies: int | None = None
    csi_delay = 0.0
    _has_checked_noise = False
    _recordings: tuple[tuple[object, Recording], ...] = ()

    def _check_surface(self, num_ports: int | None = None) -> None:
        """Check the settings above, and make any layers among them parts of this one."""
        optimizer, estimator = self.optimizer, self.estimator
        if optimizer is not None:
            check_callable("optimizer", optimizer, "FRISOptimizer(codebook, num_active)")
        if not isinstance(estimator, Knowledge | None):
            check_callable("estimator", estimator, "Pilots(codebook, num_active)")
        self.optimizer, self.estimator = optimizer, estimator
        self.phase_noise_deg = _checks.real("phase_noise_deg", self.phase_noise_deg, 0)
        if _checks.real("csi_delay", self.csi_delay, 0) >= 1:
            _checks.warn(f"csi_delay={self.csi_delay:g} is taken as seconds: give 0.001 for 1 ms")
        check_coupling(self.coupling, num_ports)
        _checks.choice("direction", self.direction, pipeline.DIRECTIONS)
        if self.search_frequencies is not None:
            _checks.integer("search_frequencies", self.search_frequencies)
        self._warn_of_couplings()
        self._keep(_has_checked_noise=False)
        backend.prepare_generator()

    def _warn_of_couplings(self) -> None:
        assumed = getattr(self.optimizer, "coupling", None)
        if self.coupling is None and (assumed or getattr(self.estimator, "coupling", None)):
            _checks.warn(
                f"the {'optimizer' if assumed else 'estimator'} has a coupling that the channel "
                "does not have: give coupling= here too"
            )
        if assumed and any(step.includes_coupling for step in self._knowledge()):
            _checks.warn(
                "pilots measure the cascade, coupling included, and the optimizer would apply the "
                "coupling again: leave coupling= out of the optimizer"
            )

    def _knowledge(self) -> tuple[Knowledge, ...]:
        estimator = self.estimator
        if estimator is None or isinstance(estimator, Knowledge):
            return () if estimator is None else (estimator,)
        kind = _PilotLayer if isinstance(estimator, FRISPilotEstimator) else _EstimatingLayer
        return (kind(estimator, DTYPES[self.precision][1]),)

    def _configure(
        self,
        true: Drawn,
        others: Others,
        no: Noise,
        num_streams: int | None = None,
        reference_gain: float = 1.0,
    ) -> Configured:
        """Run the pipeline, whose arguments these are."""
        steps = Pipeline(
            self.optimizer,
            self._knowledge(),
            self.phase_noise_deg,
            self.coupling,
            self.direction,
            self.search_frequencies,
            reference_gain,
        )
        if backend.is_eager() and not self._has_checked_noise:
            self._keep(_has_checked_noise=True)
            self._warn_if_drowned(steps, true)
        return steps.run(
            true, SionnaRandomness(self.precision), no, num_streams=num_streams, others=others
        )

    def _warn_if_drowned(self, steps: Pipeline, true: Drawn) -> None:
        """Warn of a fixed noise power so far above the signal that it must be in other units."""
        search, pilots = steps.search, getattr(self.estimator, "pilots", self.estimator)
        fixed = {}  # Each noise power, over the most that adding up ports and antennas can gain.
        links = pipeline.sampled(true, 1)
        if search and not steps.amplifiers and (no := getattr(search.objective, "no", None)):
            array_gain = search.num_active**2 * links.num_bs_ant
            fixed["objective"] = float(np.min(no)), array_gain / steps.reference_gain
        if isinstance(pilots, Pilots) and pilots.no:
            fixed["pilots"] = pilots.no, pilots.num_active * pilots.repeats
        for owner, (no, gain) in fixed.items():
            signal = max(links.reference_gain, gain * links.without_direct().reference_gain)
            if 10 * math.log10(no / signal) > _FAR_DB:
                _checks.warn(
                    f"no={no:.3g} of the {owner} is more than {_FAR_DB} dB above the signal, and "
                    "seems to be in other units: leave it out, and the link's own noise is taken"
                )

    @contextmanager
    def record(self) -> Iterator[Recording]:
        """Collect the configurations that are used inside a ``with`` block.

        It works however deep in Sionna's blocks the link is called. With ``tf.function``, put the
        block inside the function, and return what it recorded.

        Returns:
            A context whose value is a list, which gains the optimizer's solution at each draw. Its
            `gain` or `value` is what the true channel allows with the surface so set: with the
            true coupling and phase errors, and over all of a band at its first time step. If the
            optimizer saw less than that, nothing is certified. Over a band `f` is empty. The list's
            attribute ``num_slots`` is the symbols that the `estimator` spent on a realisation.

        Example:
            >>> codebook, channel = fris.Codebook.uniform(4), fris.FRISChannel(fris.Scenario())
            >>> optimizer, pilots = fris.FRISOptimizer(codebook, 4), fris.Pilots(codebook, 4)
            >>> link = fris.FRISLink(channel, optimizer, estimator=pilots, n=None)
            >>> with link.record() as used:
            ...     b, b_hat = link(8, 0.0)
            >>> tuple(used[0].ports.shape), used.num_slots
            ((8, 4), 65)
        """
        if self.optimizer is None:
            raise ValueError("optimizer=None leaves no configuration to record: give an optimizer")
        recording, outer = Recording(), self._recordings
        self._keep(_recordings=(*outer, (backend.current_graph(), recording)))
        try:
            yield recording
        finally:
            self._keep(_recordings=outer)
        if not recording:
            raise RuntimeError(f"no configuration was recorded: {_RECORD_FIX}")

    def _judge(self, configured: Configured) -> AnySolution | None:
        """Return the solution to `_report`, or None if nobody records."""
        if not self._recordings:
            return None
        num_slots = configured.pipeline.num_slots(pipeline.sampled(configured.true, 1))
        for _, recording in self._recordings:
            recording.num_slots = num_slots
        return configured.judged()

    def _report(self, solution: AnySolution | None) -> None:
        for graph, recording in self._recordings:
            if graph is not backend.current_graph():
                raise RuntimeError(f"the configuration cannot leave its graph: {_RECORD_FIX}")
            assert solution is not None
            recording.append(solution)


def noise_of_each_example(no: Noise) -> Noise:
    """Return Sionna's `no`, whose axes are the first of the signal's, as a number or as [B]."""
    if no is None:
        return None
    no = backend.cast(no, "float64")
    check_values("no", no, "a noise power >= 0")
    while len(no.shape) > 1:
        no = backend.reduce_sum(no, -1) / backend.cast(backend.shape(no)[-1], "float64")
    return no[0] if tuple(no.shape) == (1,) else no


def with_added_noise(y: Tensor, covariance: Tensor | None, optimizer: Optimizer | None) -> Tensor:
    """Return `y` [..., R] with the noise of any amplifiers, whose `covariance` is [..., R, R]."""
    if covariance is None:
        if pipeline.amplifiers_of(optimizer):
            raise ValueError(
                "Amplifiers add noise: give covariance=, which generate returns with h"
            )
        return y
    matrix = backend.cast(covariance, "complex128")
    # Fewer ports than rows leave it singular.
    identity = backend.cast(np.eye(matrix.shape[-1]), "float64")
    ridge = (1e-6 * backend.real(matrix) + 1e-300) * identity
    root = backend.cholesky(matrix + backend.cast(ridge, "complex128"))
    white = SionnaRandomness("double").complex_normal(backend.shape(y))
    return y + backend.like(backend.reduce_sum(root * white[..., None, :], -1), y)


def check_callable(name: str, value: object, example: str, kind: str = "layer") -> None:
    """Refuse a class, or anything else that cannot be called for a result."""
    if not callable(value) or isinstance(value, type):
        raise TypeError(f"{name}={_checks.brief(value)} is not a {kind}: give one, e.g. {example}")
