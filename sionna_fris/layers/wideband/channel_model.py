"""Three Sionna channel models joined by a surface."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, Self, cast

from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.layers.base import DTYPES, Config, register
from sionna_fris.layers.surface_link import Estimator, check_callable
from sionna_fris.layers.wideband import paths, sources
from sionna_fris.layers.wideband.base import SEARCH_FREQUENCIES, Call, Responses, WidebandModel
from sionna_fris.layers.wideband.paths import Multipath, Paths
from sionna_fris.layers.wideband.sources import LINKS, Topology, check_delay
from sionna_fris.link.pipeline import Noise, Optimizer, amplifiers_of
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Length, Tensor, in_pieces, phy, static_value


@register
class FRISChannelModel(WidebandModel):
    r"""A Sionna ``ChannelModel`` of a base station, a surface and one or more users.

    ``model(batch_size, num_time_steps, sampling_frequency)`` draws the three links, configures the
    surface, and returns the composite impulse response: `a`
    [batch_size, num_rx, num_rx_ant, num_tx, num_tx_ant, D + P Q, num_time_steps] and `tau`
    [batch_size, num_rx, num_tx, D + P Q] in seconds. The D paths of `bs_ue` come first. Then, for
    each path p of `bs_ris` and q of `ris_ue`, with coefficients g and r at port m,

    .. math:: a_{pq}(t) = \sum_m r_{mq}(t) \, w_m \, g_{mp}(t), \qquad \tau_{pq} = \tau_p + \tau_q.

    One configuration w serves all users and the whole band. It is chosen for the objective of the
    optimizer over `frequencies`, at the first time step, and then held.

    Args:
        bs_ris: The ``ChannelModel`` between base station and surface, whose antennas at that end
            are the ports. Every link runs in `direction`, and is kept as an attribute.
        ris_ue: The same between the surface and the users.
        bs_ue: The same for the direct link, or None if it is blocked. Another `FRISChannelModel`
            here adds its surface, which is configured first.
        joint: True configures that surface together with this one instead. Give both models the
            same `optimizer`, with `groups`; the inner ports come first, in `coupling` too.
        optimizer: A `FRISOptimizer`, or None to leave the surface out.
        frequencies: [F], the offsets from the carrier in Hz to configure and normalise for, as
            ``subcarrier_frequencies`` gives them. None is the carrier alone.
        normalize: ``"direct"`` scales each user's channel, in each example, by the factor that
            Sionna's normalisation would give the direct link or, if `bs_ue` is None, the mean link
            through one port. It replaces Sionna's, which would erase the gain of the surface.
        direction: ``"downlink"`` or ``"uplink"``. None takes the direction that the links were
            built with or, if they have none (TDL, Rayleigh), downlink.
        coupling: The true `Coupling` between the ports, whose ``reflection(w)`` then stands for
            diag(w) on every subcarrier. The optimizer allows for it only if it is given it too.
        estimator: How the channel is learnt, such as `Pilots` or a `FRISChannelEstimator`. None is
            perfect knowledge. It gets the links after `normalize`, on the `search_frequencies`,
            and each of them is estimated by itself.
        csi_delay: What is learnt is the channel of so many seconds before the first time step. The
            links are then called with one more step, and a sampling frequency for each step.
        phase_noise_deg: The standard deviation of independent Gaussian phase errors on the ports,
            in degrees. A port has the same error on all subcarriers.
        no: Sionna's noise power, for a rate objective or pilots that have none. `FRISOFDMChannel`
            gives that of its call instead.
        ue_weights: [A, S] or [users, A, S], the fixed weights from S streams to a user's A
            antennas, such as ``PUSCHConfig.precoding_matrix``. The objective then sees a row for
            each stream, where by default it sees one for each antenna. The output keeps all A.
        search_frequencies: How many of `frequencies`, evenly spread, an `estimator`, or a search
            on a rate or with coupling, looks at. Its time grows in proportion. None is all.
        bs_ris_gain_db, ris_ue_gain_db, bs_ue_gain_db: The path gain of each link in dB, which
            multiplies what its model draws.
        bs_ris_delay, ris_ue_delay, bs_ue_delay: Seconds added to every delay of that link.
        precision: ``"single"``, ``"double"``, or None for ``sionna.phy.config.precision``.
        device: None, or the device that Sionna is configured for.

    Example:
        >>> from sionna.phy.channel.tr38901 import TDL
        >>> model = fris.FRISChannelModel(
        ...     TDL("A", 30e-9, 3.5e9, num_tx_ant=2, num_rx_ant=16),
        ...     TDL("A", 30e-9, 3.5e9, num_tx_ant=16),
        ...     optimizer=fris.FRISOptimizer(fris.Codebook.uniform(4), num_active=4),
        ... )
        >>> a, tau = model(8, 14, 28e3)
        >>> tuple(a.shape), tuple(tau.shape)
        ((8, 1, 1, 1, 2, 529, 14), (8, 1, 1, 529))
    """

    def __init__(
        self,
        bs_ris: Block,
        ris_ue: Block,
        bs_ue: Block | None = None,
        *,
        optimizer: Optimizer | None,
        joint: bool = False,
        frequencies: ArrayLike | None = None,
        normalize: str | None = None,
        direction: str | None = None,
        coupling: Coupling | None = None,
        estimator: Estimator | None = None,
        csi_delay: float = 0.0,
        phase_noise_deg: float = 0.0,
        no: Noise = None,
        ue_weights: ArrayLike | None = None,
        search_frequencies: int | None = SEARCH_FREQUENCIES,
        bs_ris_gain_db: float = 0.0,
        ris_ue_gain_db: float = 0.0,
        bs_ue_gain_db: float = 0.0,
        bs_ris_delay: float = 0.0,
        ris_ue_delay: float = 0.0,
        bs_ue_delay: float = 0.0,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision, device)
        models = {"bs_ris": bs_ris, "ris_ue": ris_ue, **({} if bs_ue is None else {"bs_ue": bs_ue})}
        for name, model in models.items():
            check_callable(name, model, "tr38901.CDL(...)", "Sionna ChannelModel")
        if optimizer is None and bs_ue is None:
            raise ValueError("optimizer=None and bs_ue=None leave no channel: give at least one")
        self.bs_ris, self.ris_ue, self.bs_ue = bs_ris, ris_ue, bs_ue  # Submodules, on PyTorch.
        self.direction = sources.common_direction(direction, models)
        self._check_surface()
        sources.check_carriers(self._sionna_models())
        if isinstance(bs_ue, FRISChannelModel) and bs_ue.normalize != normalize:
            raise ValueError(
                f"normalize={normalize!r} but the model in bs_ue has normalize="
                f"{bs_ue.normalize!r}: give both the same, so that one factor scales all links"
            )
        can_join = optimizer is not None and getattr(bs_ue, "optimizer", None)
        if _checks.flag("joint", joint) and (not can_join or bs_ue_gain_db or bs_ue_delay):
            raise ValueError(
                "joint=True needs a FRISChannelModel as bs_ue: give both models the optimizer, and "
                "only the inner one any bs_ue_gain_db or bs_ue_delay"
            )
        given = vars(self)
        self._gains_db = {x: _checks.real(f"{x}_gain_db", given[f"{x}_gain_db"]) for x in LINKS}
        self._delays = {x: check_delay(f"{x}_delay", given[f"{x}_delay"]) for x in LINKS}
        self._checked_routes: set[bool] = set()
        self._topology: Topology = given.get("_topology") or Topology(DTYPES[self.precision][0])

    def __call__(
        self, batch_size: Length, num_time_steps: Length, sampling_frequency: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        return self._as_cir(self._draw(Call(batch_size, num_time_steps, sampling_frequency))[0])

    def set_topology(
        self,
        ut_loc: Tensor = None,
        bs_loc: Tensor = None,
        ut_orientations: Tensor = None,
        bs_orientations: Tensor = None,
        ut_velocities: Tensor = None,
        in_state: Tensor = None,
        los: Tensor = None,
        bs_virtual_loc: Tensor = None,
        *,
        ris_position: Tensor = None,
        ris_orientation: Tensor = None,
        bs_ris_los: Tensor = None,
        ris_ue_los: Tensor = None,
        **others: Tensor,
    ) -> None:
        """Set the topology of all three links, which must be UMi, UMa or RMa.

        The positional arguments are those of Sionna's ``set_topology``, for one base station. As
        there, an argument that is left out keeps its last value. Each user's reflection is delayed
        by its detour, the length of the way through the surface less that of the direct one.
        `bs_virtual_loc` moves the surface along with the base station, as wrap-around would.

        Args:
            ris_position: [3] or [batch_size, 3], the centre of the surface in metres.
            ris_orientation: The same shape: its bearing, downtilt and slant in radians. At zero it
                faces along x.
            bs_ris_los, ris_ue_los: Each replaces `los` for its link, in later calls too.
            others: Further keywords of Sionna 2, for the two links to the users.
        """
        sources.check_placeable(self._sionna_models())
        self._topology.update(self._models(), locals(), **others)

    def reset_topology(self) -> None:
        """Let the next topology have another batch size or number of users, as Sionna 2 asks."""
        self._topology.los.clear()
        for model in self._models().values():
            if hasattr(model, "reset_topology"):
                model.reset_topology()

    def allocate_topology_tensors(self, batch_size: int, num_bs: int, num_ut: int) -> None:
        """Reset the topology and fix its sizes, as Sionna 2 asks before it is set in compiled code.

        Sionna 1 needs no such step, so it does no harm there.
        """
        if num_bs != 1:
            raise ValueError(f"num_bs={num_bs} is not valid: a surface serves one base station")
        self.reset_topology()
        for name, model in self._models().items():
            if hasattr(model, "allocate_topology_tensors"):
                model.allocate_topology_tensors(batch_size, 1, 1 if name == "bs_ris" else num_ut)

    def _arguments(self) -> Config:
        return super()._arguments() | {x: sources.to_saved(x, getattr(self, x)) for x in LINKS}

    @classmethod
    def _from_arguments(cls, **arguments: Any) -> Self:
        arguments |= {name: sources.from_saved(arguments[name]) for name in LINKS}
        return cls(**arguments)

    def _models(self) -> dict[str, Block]:
        """Return the links that are in use."""
        hops = {} if self.optimizer is None else {"bs_ris": self.bs_ris, "ris_ue": self.ris_ue}
        return hops if self.bs_ue is None else {**hops, "bs_ue": self.bs_ue}

    def _sionna_models(self) -> dict[str, object]:
        """Return the links that are in use, with those of a nested model in its place."""
        models = self._models()
        if isinstance(self.bs_ue, FRISChannelModel):
            inner = models.pop("bs_ue")._sionna_models()
            models.update({f"bs_ue.{name}": model for name, model in inner.items()})
        return models

    def _lengths(self) -> tuple[dict[str, Tensor], Tensor]:
        """Return the length [B, U, 1] of each link's shortest way to the users, and the least."""
        lengths = dict(self._topology.lengths)
        if "bs_ue" in lengths and isinstance(self.bs_ue, FRISChannelModel):
            lengths["bs_ue"] = self.bs_ue._lengths()[1]
        return lengths, reduce(backend.minimum, lengths.values()) if lengths else None

    def _on_subcarriers(self, call: Call) -> tuple[Tensor, Callable[[], Tensor]]:
        channel, _ = self._draw(call)
        offsets = backend.cast(call.subcarriers, DTYPES[self.precision][0])
        return channel.response(offsets), lambda: channel[1].response(offsets)

    def _draw(self, call: Call) -> tuple[Multipath | Paths, Tensor]:
        """Return the configured links or the direct one, and each user's normalising factor."""
        self._topology.check_in_place()
        call = call._replace(no=self.no) if call.no is None else call
        if call.delay and self.csi_delay not in (0, call.delay):
            raise ValueError("the model in bs_ue has another csi_delay: give it the same, or none")
        own = call._replace(delay=call.delay or self.csi_delay)
        channel, factor = self._draw_links(own)
        channel = channel if isinstance(channel, Paths) else self._reflected(channel, own)
        return channel.since(own.first - call.first), factor

    def _draw_links(self, call: Call) -> tuple[Multipath | Paths, Tensor]:
        """Return the same before the surface is configured."""
        nested: Block = self.bs_ue
        inner, factor = nested._draw_links(call) if self.joint else (None, None)
        drawn = {}
        for name in LINKS[:2] if self.joint else self._models():
            drawn[name], inner_factor = self._draw_link(name, call)
            factor = factor if inner_factor is None else inner_factor
        lengths, shortest = self._lengths()
        if len(lengths) > 1:  # Each of Sionna's links starts at delay 0, however long it is.
            for name, length in lengths.items():
                delay = (length - shortest) / phy.SPEED_OF_LIGHT
                if name in drawn:
                    drawn[name] = drawn[name].delayed(delay)
                elif inner is not None:
                    inner = inner.delayed(delay)
        paths.check_sizes(drawn, self.direction)
        if self.frequencies is None and (call.subcarriers is None) not in self._checked_routes:
            self._checked_routes.add(call.subcarriers is None)  # Once for paths, once for a band.
            paths.warn_of_no_band(self, drawn, call)

        unscaled = ["ris_ue"]  # A nested model that gave the factor has scaled its own links.
        if self.normalize and factor is None:
            has_band = self.frequencies is not None or call.subcarriers is None
            band = backend.cast(self._offsets if has_band else call.subcarriers, "float64")
            factor = paths.direct_factor({k: x.since(call.first) for k, x in drawn.items()}, band)
            unscaled.append("bs_ue")
        if factor is not None:
            drawn = {name: x.scaled(factor) if name in unscaled else x for name, x in drawn.items()}
        links = drawn["bs_ue"] if self.optimizer is None else Multipath(**drawn)
        return links if inner is None else inner.beside(links), factor

    def _fadings(self, call: Call, count: int) -> Responses:
        """Return `count` more draws: of every example if it has a topology, else for all alike."""

        def drawn(size: Length) -> Responses:
            links, _ = self._draw_links(call._replace(batch_size=size, num_time_steps=1, delay=0.0))
            return partial(cast(Multipath, links).at_start, self._offsets)

        def of_each(indices: Tensor) -> list[Tensor]:
            links = in_pieces(
                lambda *_: [x[None] for x in drawn(call.batch_size)(indices)], count, 1
            )
            return [backend.merge_axes(x, 0) for x in links]

        has_topology = any(hasattr(x, "set_topology") for x in self._sionna_models().values())
        return of_each if has_topology else drawn(count)

    def _reflected(self, links: Multipath, call: Call) -> Multipath:
        now = partial(links.since(call.first).at_start, self._offsets)
        earlier = partial(links.at_start, self._offsets) if self.csi_delay else None
        configured = self._configure_band(now, call.no, partial(self._fadings, call), earlier)
        assert configured.solution is not None
        ports = configured.solution.ports
        if self.coupling is not None:
            return links.coupled(self.coupling, configured.taken, ports.shape[-1])
        return links.configured(ports, self._on_antennas(configured, *links.ris_ue.a.shape[1:3]))

    def _draw_link(self, name: str, call: Call) -> tuple[Paths, Tensor | None]:
        """Return the paths of one link, and the normalising factor if a nested model has set it."""
        model, gain_db, factor = getattr(self, name), self._gains_db[name], None
        steps = call.num_time_steps + call.first
        is_static = name == "bs_ris" and self._topology.is_at_rest
        if name == "bs_ue" and isinstance(model, FRISChannelModel):
            if not self.normalize and call.no is not None:
                call = call._replace(no=call.no * 10 ** (-gain_db / 10))
            inner, factor = model._draw(call)
            output = model._as_cir(inner)
            # Referred to the inner model's whole channel, its surface's gain would be lost.
            if self.normalize:
                factor, gain_db = factor * 10 ** (-gain_db / 20), 0.0
        elif is_static:
            output = model(call.batch_size, 1, call.sampling_frequency)
        else:
            dtype = DTYPES[getattr(model, "precision", self.precision)][0]
            output = model(call.batch_size, steps, call.rates(dtype))
        a, tau = paths.read_paths(name, output, self.direction, gain_db, self.precision)
        if call.delay and not is_static and a.shape[-1] not in (None, static_value(steps)):
            raise ValueError(f"{name} has time steps of its own, so it cannot serve csi_delay")
        if is_static:
            a = backend.broadcast_to(a, (*backend.shape(a)[:-1], steps))
        return Paths(a, tau).delayed(self._delays[name]), factor

    def _as_cir(self, channel: Multipath | Paths) -> tuple[Tensor, Tensor]:
        if amplifiers_of(self.optimizer):
            raise ValueError(
                "Amplifiers add noise, which paths cannot carry to Sionna's blocks: give this "
                "model to FRISOFDMChannel, which stands where OFDMChannel would"
            )
        a, tau = channel.composite() if isinstance(channel, Multipath) else channel
        tau = tau[:, None] if self.direction == "uplink" else tau[:, :, None]
        return self._as_sionna(a), tau
