"""Choosing the ports, their codewords and the precoder inside a link."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sionna_fris import _checks
from sionna_fris.hardware.base import Hardware, TwoSided
from sionna_fris.hardware.coupling import Coupling, check_coupling
from sionna_fris.layers.base import LinksLayer, check_values, register
from sionna_fris.layers.tensor import methods
from sionna_fris.link.search import Search
from sionna_fris.model.channels import Channels, Links, static_batch_shape
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.surface import check_num_active
from sionna_fris.model.transmission import rate
from sionna_fris.objectives.base import Objective
from sionna_fris.objectives.power import Power
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Spec, Tensor, forbid_export, keras
from sionna_fris.shim.dispatch import tiny
from sionna_fris.solvers import api
from sionna_fris.solvers.api import AnyObjective
from sionna_fris.solvers.problem import Method, check_groups
from sionna_fris.solvers.registry import OBJECTIVES, name_of
from sionna_fris.solvers.solution import AnySolution, MIMOSolution, Solution

ENGINES = ("auto", "host", "tensor")

# XLA names the operation that it cannot compile. That is all there is to tell the user if it is
# handed a graph that was traced earlier, without it.
_CALLBACK_NAME = "this_FRISOptimizer_cannot_run_under_XLA__use_graph_mode_without_jit_compile"


class TensorSolution(Solution):
    """What `FRISOptimizer` returns."""

    __slots__ = ()

    def rate(self, no: Tensor | float) -> Tensor:
        """Return ``log2(1 + gain / no)`` in bit/s/Hz, for noise power `no` and unit power sent."""
        no = backend.cast(no, backend.dtype_of(self.gain))
        check_values("no", no, "a noise power > 0", tiny(no))
        return rate(self.gain / no)


@register
class FRISOptimizer(LinksLayer):
    r"""Configures the surface for each realisation, as `solve` does.

    Among the coefficients w that have K ports on, each with a codeword, it seeks

    .. math:: \arg\max_w \; \text{objective}(H_\text{bs,ue}
        + H_\text{ris,ue} \, \text{diag}(w) \, H_\text{bs,ris}).

    ``optimizer(channels)`` takes `Channels` or `MIMOChannels` with any batch axes. It returns a
    `Solution` of tensors for the power of flat `Channels`, and a `MIMOSolution` of tensors for all
    else. The choice is discrete, so no gradient passes through any of their fields. A link adds
    ``no=``, the noise power for an objective that has none, and ``known_ports=``, that of `solve`.

    Args:
        codebook, num_active, method: As for `solve`.
        objective: What to maximise, as in `solve`. A rate without a noise power takes the link's;
            one that is given is in the units of the channels, for a total transmit power of 1.
            All but `Power`, the default, need the host engine.
        wideband: Whether the last batch axis is F subcarriers, which share one configuration.
            ``optimizer(channels, wideband=True)`` says so for one call.
        coupling: The `Coupling` between the ports that the search allows for, or None. Its
            ``reflection(w)`` then stands for diag(w), on the host engine. It changes only the
            choice, so give it also to the layer or model that applies the configuration.
        hardware: `Amplifiers` or `TwoSided`, as in `solve`, on the host engine. Every link that is
            given this optimizer has those ports.
        groups: [M], each port's surface or sub-area, as in `solve`, on the host engine.
        engine: ``"host"`` runs the solvers of `solve` on the CPU, which XLA does not allow.
            ``"tensor"`` uses tensor operations alone. It serves power without coupling, by
            ``"ao"``, ``"top_h"``, ``"random_ports"`` and ``"fixed_ports"`` with ``max_nodes=0``.
            ``"auto"`` takes the tensor engine under XLA or on an accelerator, where it serves.
        precision, name, trainable, device: As for `FRISChannel`.
        options: Fields of the method's settings.

    Example:
        >>> channels = fris.FRISChannel(fris.Scenario.paper())(32)
        >>> best = fris.FRISOptimizer(fris.Codebook.uniform(8), num_active=8)(channels)
        >>> tuple(best.w.shape), tuple(best.ports.shape)
        ((32, 64), (32, 8))
        >>> users = fris.MIMOChannels(np.eye(2), 6**0.5 * np.eye(2))
        >>> optimizer = fris.FRISOptimizer(fris.Codebook.uniform(4), 2, objective=fris.SumRate(1))
        >>> round(float(optimizer(users).value), 3)
        4.0
    """

    codebook: Codebook
    objective: Objective
    method: Method
    coupling: Coupling | None
    hardware: Hardware | None

    def __init__(
        self,
        codebook: Codebook,
        num_active: int | Sequence[int] = 8,
        method: str | Method = api.AUTO,
        *,
        objective: AnyObjective = None,
        wideband: bool = False,
        coupling: Coupling | None = None,
        hardware: Hardware | None = None,
        groups: ArrayLike | None = None,
        engine: str = "auto",
        precision: str | None = None,
        name: str | None = None,
        **options: object,
    ) -> None:
        super().__init__(precision=precision, name=name)
        check_codebook(codebook)
        goal = api.resolve_objective(objective)
        labels = sizes = None
        if groups is not None:
            labels, sizes = (
                tuple(x.tolist()) for x in check_groups(groups, num_active, np.size(groups))
            )
        count = sum(sizes) if sizes else _checks.integer("num_active", num_active)
        self.num_active = sizes or count
        self.wideband = _checks.flag("wideband", wideband)
        self.engine = _checks.choice("engine", engine, ENGINES)
        is_coupled = check_coupling(coupling) is not None
        chosen = api.choose_method(method, goal, is_coupled, hardware, **options)
        search = Search(codebook, count, chosen, goal, coupling, hardware, labels, sizes)
        self._keep(objective=goal, method=chosen, _search=search, _has_options=bool(options))
        host_only_setting = self._host_only_setting()
        if host_only_setting and engine == "tensor":
            raise ValueError(f"{host_only_setting} has no engine='tensor': give engine='auto'")
        self._host_only = host_only_setting or ("engine='host'" if engine == "host" else None)
        self.supports_jit = not self._host_only

    def __setattr__(self, name: str, value: object) -> None:
        is_option = self._given is not None and name not in self._settings()
        if is_option and name in getattr(self.method, "__dataclass_fields__", ()):
            name, value = "method", api.resolve_method(self.method, **{name: value})
        super().__setattr__(name, value)

    def _settings(self) -> dict[str, object]:
        settings = super()._settings()
        return settings | {"method": self.method} if settings and self._has_options else settings

    @property
    def search(self) -> Search:
        """The same optimizer for arrays."""
        return self._search

    def _host_only_setting(self) -> str | None:
        if self.hardware or self._search.groups:
            return "hardware" if self.hardware else "groups"
        if type(self.objective) is not Power:
            goal = getattr(self.objective, "function", self.objective)
            return f"objective={name_of(goal, OBJECTIVES)!r}"
        return methods.host_only_setting(self.method) if self.coupling is None else "coupling"

    # The solvers' loops depend on the data, so torch.compile could not capture them anyway.
    @backend.without_dynamo
    def call(
        self,
        channels: Links,
        wideband: bool | None = None,
        no: Tensor | float | None = None,
        known_ports: Sequence[bool] | None = None,
        chosen: Tensor | None = None,
    ) -> AnySolution:
        links = self._links(channels)
        is_band = self.wideband if wideband is None else _checks.flag("wideband", wideband)
        kind, specs = self._specs(links, is_band)
        no = None if no is None else backend.cast(no, "float64")
        usable = None if known_ports is None else np.array(known_ports, bool)

        def solve_arrays(no: Tensor, chosen: Tensor, *arrays: np.ndarray) -> AnySolution:
            found = self._search(type(links)._make(arrays), is_band, no, usable, chosen)
            # Rounding a bound to single precision must not lower it.
            bound = np.asarray(found.upper_bound, self.rdtype)
            bound = np.where(bound < found.upper_bound, np.nextafter(bound, np.inf), bound)
            return found._replace(upper_bound=bound)

        def on_host() -> list[Tensor]:
            return backend.host_call(solve_arrays, [no, chosen, *links], specs, _CALLBACK_NAME)

        def with_tensors() -> list[Tensor]:
            held = [x if x is None else backend.stop_gradient(x) for x in links]
            return list(methods.solve(type(links)._make(held), self._search, usable, is_band))

        self._check_mode()
        if (
            self._host_only
            or chosen is not None
            or methods.misses_fixed_ports(self._search, usable)
        ):
            fields = on_host()
        elif self.engine == "tensor":
            fields = with_tensors()
        else:
            fields = backend.by_device(links.ris_ue, on_host, with_tensors)
        return kind._make(map(backend.stop_gradient, fields))

    def _check_mode(self) -> None:
        if self._host_only and backend.in_xla():
            raise ValueError(
                f"{self._host_only} cannot run under XLA: run it eagerly or in graph mode "
                "(graph_mode='graph', or tf.function without jit_compile)"
            )
        if self.engine != "tensor":
            forbid_export(
                f"a FRISOptimizer with {self._host_only or 'engine=' + repr(self.engine)} calls "
                "back into Python, which an exported model cannot: on TensorFlow give it "
                "engine='tensor' and a method that has one, or else save it as a .keras file"
            )

    def _specs(self, channels: Links, wideband: bool) -> tuple[type[AnySolution], list[Spec]]:
        """Check the channels, and return the kind of solution and its fields' shapes and dtypes."""
        check_codebook(self.codebook, channels.num_ports)
        count = check_num_active(self._search.num_active, channels.num_ports)
        check_coupling(self.coupling, channels.num_ports)
        self.objective.at_noise(1.0).check(channels.num_rows)
        batch = static_batch_shape(channels)
        if wideband and not all(batch[-1:] or [0]):
            raise ValueError(
                f"wideband=True but the channels have the batch axes {batch}: "
                "give the subcarriers as the last of them, with a fixed length"
            )
        outer = batch[:-1] if wideband else batch
        real, complex_ = self.rdtype, self.cdtype
        sides = (2,) * isinstance(self.hardware, TwoSided)
        streams = self.objective.num_streams(channels.num_rows, channels.num_bs_ant)
        specs: dict[str, Spec] = {
            "w": ((*outer, *sides, channels.num_ports), complex_),
            "f": ((*outer, channels.num_bs_ant), complex_),
            "precoder": ((*batch, channels.num_bs_ant, streams), complex_),
            "ports": ((*outer, count), "int64"),
            "codewords": ((*outer, *sides, count), "int64"),
            "gain": (outer, real),
            "value": (outer, real),
            "rates": ((*outer, channels.num_rows), real),
            "upper_bound": (outer, real),
            "certified": (outer, "bool"),
            "iterations": (outer, "int64"),
            "trace": ((*outer, methods.trace_length(self.method)), real),
        }
        is_one_link = isinstance(channels, Channels) and type(self.objective) is Power
        kind = TensorSolution if is_one_link and not (wideband or self.hardware) else MIMOSolution
        if kind is MIMOSolution and methods.trace_length(self.method):
            raise ValueError("trace needs Channels and the power objective: leave it out")
        return kind, [specs[name] for name in kind._fields]

    def compute_output_spec(
        self, channels: Links, wideband: bool | None = None, no: Tensor = None
    ) -> AnySolution:
        links = self._built_on(channels)
        kind, specs = self._specs(links, self.wideband if wideband is None else wideband)
        return kind._make(keras.KerasTensor(*spec) for spec in specs)
