"""The links of ``ber --link``: three of Sionna's 3GPP models or stored channels, and two ends."""

import math
import weakref
from collections.abc import Hashable
from functools import lru_cache

import numpy as np

from sionna_fris._encoding import fields_of
from sionna_fris._settings import CHANNEL_KEYS, OFDMSettings, Table
from sionna_fris.layers.base import DTYPES
from sionna_fris.layers.modem import EarlyStopping, ldpc_code
from sionna_fris.layers.optimizer import FRISOptimizer
from sionna_fris.layers.wideband.channel_model import FRISChannelModel
from sionna_fris.layers.wideband.dataset import FRISChannelDataset
from sionna_fris.layers.wideband.ofdm_channel import FRISOFDMChannel
from sionna_fris.layers.wideband.sources import LINKS
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.model.channels import Channels, MIMOChannels
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import Surface
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Tensor, phy

_SYSTEM_LEVEL = {"umi": ("UMi", "low"), "uma": ("UMa", "low"), "rma": ("RMa",)}
_RIS_HEIGHT, _RIS_ORIENTATION = 10.0, [2.1, 0.0, 0.0]  # It faces the users of Sionna's sector.
_LONGEST_BLOCK = 3840  # The most information bits that 5G codes at every rate.
_KEPT_BYTES = 512 * 2**20
_kept: dict[Hashable, tuple[np.ndarray, ...]] = {}


class ReadyMadeLink:
    """A link as ``sim_ber`` takes it, whose Eb/N0 is that of the direct link.

    `source` is stored channels, or a scenario of which only the surface and `direct_link` count.
    """

    def __init__(
        self,
        settings: OFDMSettings,
        source: Scenario | Channels | MIMOChannels,
        pipeline: Pipeline,
        csi_delay: float,
    ) -> None:
        of_ends = {key: x for key, x in vars(settings).items() if key not in CHANNEL_KEYS}
        self.ends, self._settings, self._links = _ends(OFDMSettings(**of_ends)), settings, []
        band = settings.num_subcarriers, settings.subcarrier_spacing
        options: Table = _layer_arguments(pipeline) | {
            "frequencies": phy.channel.subcarrier_frequencies(*band),
            "normalize": "direct",
            "ue_weights": self.ends.ue_weights,
            "search_frequencies": settings.search_frequencies,
        }
        self.model: FRISChannelModel | FRISChannelDataset
        if isinstance(source, Scenario):
            models = zip(LINKS, sionna_links(settings, source.surface), strict=True)
            identity = settings, source.surface, csi_delay
            self._links = [_Replayed(model, (name, *identity)) for name, model in models]
            options |= {key: getattr(settings, key) for key in ("bs_ris_gain_db", "ris_ue_gain_db")}
            links = self._links[: 2 + source.direct_link]
            self.model = FRISChannelModel(*links, csi_delay=csi_delay, **options)
        else:
            self.model = FRISChannelDataset(source, num_users=settings.num_users, **options)
        self._channel = FRISOFDMChannel(self.model, self.ends.grid)
        weakref.finalize(self, _kept.clear)

    def __call__(self, batch_size: int, ebno_db: Tensor) -> tuple[Tensor, Tensor]:
        ends, settings = self.ends, self._settings
        no = phy.utils.ebnodb2no(ebno_db, ends.bits_per_symbol, ends.code_rate, ends.grid)
        # With a seed for each part, all curves have the same direct link, bits and noise.
        *of_links, of_ends = phy.config.np_rng.integers(2**30, size=len(self._links) + 1).tolist()
        for link, seed in zip(self._links, of_links, strict=True):
            link.seed, link.num_calls = seed, 0
        if isinstance(self.model, FRISChannelModel) and settings.channel_model in _SYSTEM_LEVEL:
            drop_users(self.model, settings, batch_size)
        h = self._channel.generate(batch_size, no)
        backend.set_seed(of_ends)
        return ends.send(h, no)


class _Replayed:
    """A Sionna model that draws from a `seed` of its own, and keeps its latest draws.

    Drawing takes most of a link's time, and every curve and Eb/N0 of a study asks for the same.
    Further calls with one seed, as `Statistics` makes them, fade anew in the same topology.
    """

    def __init__(self, model: Block, identity: tuple[Hashable, ...]) -> None:
        self.seed, self.num_calls, self._model, self._identity = 0, 0, model, identity
        self._topology: dict[str, Tensor] = {}

    def __getattr__(self, name: str) -> object:
        return getattr(self._model, name)

    def set_topology(self, **topology: Tensor) -> None:
        self._topology = topology

    def __call__(self, batch_size: int, num_time_steps: int, rate: Tensor) -> tuple[Tensor, Tensor]:
        key = self._identity, self.seed, self.num_calls, batch_size, phy.config.precision
        self.num_calls += 1
        if (drawn := _kept.get(key)) is None:
            backend.set_seed(self.seed)
            if self._topology:
                getattr(self._model, "reset_topology", tuple)()  # Sionna 2 would keep some draws.
                self._model.set_topology(**self._topology)
            if self.num_calls > 1:
                backend.set_seed(self.seed + self.num_calls)
            is_at_rest = self._identity[0] == "bs_ris"
            steps, rate = (1, 1.0) if is_at_rest else (num_time_steps, rate)
            _kept[key] = drawn = tuple(map(backend.to_numpy, self._model(batch_size, steps, rate)))
            while sum(a.nbytes for a, _ in _kept.values()) > _KEPT_BYTES:
                del _kept[next(iter(_kept))]
        backend.set_seed(self.seed + 1)  # What follows must not depend on whether it was kept.
        a, tau = (backend.cast(x, x.dtype.name) for x in drawn)
        return backend.broadcast_to(a, (*a.shape[:-1], num_time_steps)), tau


class Downlink:
    """A stream for each receive antenna, with zero forcing, LDPC and an LMMSE equaliser."""

    ue_weights = None

    def __init__(self, settings: OFDMSettings) -> None:
        size, bits = settings.num_subcarriers, settings.num_bits_per_symbol
        num_streams, guard = settings.num_streams, size // 14
        spare = (size - 2 * guard - 2) % num_streams  # The streams take turns on the pilots.
        self.grid = grid = phy.ofdm.ResourceGrid(
            num_ofdm_symbols=14,
            fft_size=size,
            subcarrier_spacing=settings.subcarrier_spacing,
            num_streams_per_tx=num_streams,
            cyclic_prefix_length=size // 12,
            num_guard_carriers=(guard, guard + 1 + spare),
            dc_null=True,
            pilot_pattern="kronecker",
            pilot_ofdm_symbol_indices=[2, 11],
        )
        symbols = int(grid.num_data_symbols)
        fewest = math.ceil(symbols * bits * settings.code_rate / _LONGEST_BLOCK)
        num_blocks = next(count for count in range(fewest, symbols + 1) if symbols % count == 0)
        n = symbols // num_blocks * bits
        k = int(n * settings.code_rate)
        self.bits_per_symbol, self.code_rate = bits, k / n
        encoder, decoder = ldpc_code(k, n, bits, phy.config.precision)

        kind = "pam" if bits == 1 else "qam"
        streams = phy.mimo.StreamManagement(np.ones((settings.num_users, 1), int), num_streams)
        source, mapper = phy.mapping.BinarySource(), phy.mapping.Mapper(kind, bits)
        to_grid, channel = phy.ofdm.ResourceGridMapper(grid), phy.channel.ApplyOFDMChannel()
        precoder = phy.ofdm.RZFPrecoder(grid, streams, return_effective_channel=True)
        is_perfect = settings.reception == "perfect"
        estimator = None if is_perfect else phy.ofdm.LSChannelEstimator(grid, settings.reception)
        equalizer = phy.ofdm.LMMSEEqualizer(grid, streams)
        demapper = phy.mapping.Demapper("app", kind, bits)

        def demap(h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
            b = source([h.shape[0], 1, num_streams, num_blocks, k])
            x = to_grid(mapper(backend.reshape(encoder(b), (*b.shape[:3], -1))))
            x, precoded = precoder(x, h)
            y = channel(x, h, no)
            h_hat, error_variance = (precoded, 0.0) if estimator is None else estimator(y, no)
            logits = demapper(*equalizer(y, h_hat, error_variance, no))
            return b, backend.reshape(logits, (*b.shape[:-1], n))

        self._demap, self._decode = backend.compile_function(demap), EarlyStopping(decoder)

    def send(self, h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        """Return the bits sent through `h`, and the bits decided."""
        b, logits = self._demap(h, no)
        return b, self._decode(backend.to_numpy(logits))


class PUSCH:
    """The 5G NR uplink, with a transport block for each user and LMMSE detection."""

    def __init__(self, settings: OFDMSettings) -> None:
        layers = settings.num_layers
        first = phy.nr.PUSCHConfig()
        first.num_antenna_ports, first.num_layers = settings.num_ue_ant, layers
        if layers < settings.num_ue_ant:
            first.precoding, first.tpmi = "codebook", 1
        first.tb.mcs_index = settings.mcs_index
        first.carrier.subcarrier_spacing = settings.subcarrier_spacing / 1e3
        first.carrier.n_size_grid = settings.num_subcarriers // 12
        first.dmrs.config_type, first.dmrs.length, first.dmrs.additional_position = 2, 2, 1
        first.dmrs.num_cdm_groups_without_data = 3
        configs = [first.clone() for _ in range(settings.num_users)]
        for user, config in enumerate(configs):
            config.dmrs.dmrs_port_set = list(range(layers * user, layers * (user + 1)))
        transmitter = phy.nr.PUSCHTransmitter(configs)
        self.grid, self.ue_weights = transmitter.resource_grid, first.precoding_matrix
        self.bits_per_symbol = int(configs[0].tb.num_bits_per_symbol)
        self.code_rate = float(configs[0].tb.target_coderate)

        estimator = settings.reception
        if not (is_perfect := estimator == "perfect"):
            estimator = phy.nr.PUSCHLSChannelEstimator(self.grid, 2, 1, 3, settings.reception)
        receiver = phy.nr.PUSCHReceiver(transmitter, estimator)
        channel = phy.channel.ApplyOFDMChannel()

        def send(h: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
            x, b = transmitter(h.shape[0])
            return b, receiver(channel(x, h, no), no, h if is_perfect else None)

        self.send = backend.compile_function(send)


@lru_cache(maxsize=4)
def _ends(settings: OFDMSettings) -> Downlink | PUSCH:
    """Return the ends of a link. All channels share them, so that they are compiled only once."""
    backend.set_seed(0)  # Sionna draws the pilots of a grid.
    return PUSCH(settings) if settings.kind == "pusch" else Downlink(settings)


def sionna_links(settings: OFDMSettings, surface: Surface) -> list[Block]:
    """Return Sionna's model of each of the three links, in the direction of travel."""
    tr38901, kind, carrier = phy.channel.tr38901, settings.channel_model, settings.carrier_frequency

    def array(count: int, pattern: str) -> Block:
        layout = (count, "single", "V") if count % 2 else (count // 2, "dual", "cross")
        return tr38901.AntennaArray(1, *layout, pattern, carrier)

    bs, ports = array(settings.num_bs_ant, "38.901"), surface.antenna_array(carrier)
    ue = array(settings.num_ue_ant, "38.901" if kind == "cdl" else "omni")

    def link(name: str, profile: str, bs_array: Block, ut_array: Block) -> Block:
        ends = {"ut_array": ut_array, "bs_array": bs_array, "direction": settings.direction}
        if kind in _SYSTEM_LEVEL:
            model, *indoor_loss = _SYSTEM_LEVEL[kind]
            no_loss = {"enable_pathloss": False, "enable_shadow_fading": False}
            return getattr(tr38901, model)(carrier, *indoor_loss, **ends, **no_loss)
        speed = 0.0 if name == "bs_ris" else settings.speed
        if kind == "tdl":  # It has no geometry, so it is told the ports' correlation.
            ends = {}
            sides = ("tx", "rx") if settings.direction == "downlink" else ("rx", "tx")
            for side, antennas in zip(sides, (bs_array, ut_array), strict=True):
                ends[f"num_{side}_ant"] = int(antennas.num_ant)
                if antennas is ports:
                    regular = 0.999 * surface.correlation + 0.001 * np.eye(surface.num_ports)
                    cdtype = DTYPES[phy.config.precision][1]
                    ends[f"{side}_corr_mat"] = backend.cast(regular, cdtype)
        spread = getattr(settings, f"{name}_delay_spread")
        model = getattr(tr38901, kind.upper())
        return model(profile, spread, carrier, min_speed=speed, max_speed=speed, **ends)

    arrays = (bs, ports, bs), (ports, ue, ue)
    return list(map(link, LINKS, settings.profiles.upper(), *arrays))


def drop_users(model: FRISChannelModel, settings: OFDMSettings, batch_size: int) -> None:
    """Give `model` new users in a sector, and its surface at the same place."""
    speeds = {"min_ut_velocity": settings.speed, "max_ut_velocity": settings.speed}
    topology = phy.channel.gen_single_sector_topology(
        batch_size, settings.num_users, settings.channel_model, **speeds
    )
    place = [settings.ris_distance, 0.0, _RIS_HEIGHT]
    model.set_topology(*topology, ris_position=place, ris_orientation=_RIS_ORIENTATION)


def _layer_arguments(pipeline: Pipeline) -> Table:
    """Return the arguments with which a wideband model runs `pipeline`."""
    arguments, search = fields_of(pipeline), pipeline.search
    (arguments["estimator"],) = arguments.pop("knowledge") or [None]
    del arguments["reference_gain"]
    settings = fields_of(search)
    if sizes := settings.pop("group_sizes", None):
        settings["num_active"] = sizes
    return arguments | {"optimizer": search and FRISOptimizer(**settings)}
