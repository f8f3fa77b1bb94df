"""The table of settings: each one's default, check and help, typed once.

A field of these classes is a keyword, a key of study files and a flag. With a `label` it can be
swept too. NumPy is loaded only when a value is checked, so that ``--help`` answers at once.
"""

import dataclasses
import importlib
import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

Table = dict[str, Any]  # Keys and values as a file or a user gives them.
FLAT = "flat"  # The kind of link that a `Study` has.
POWER = "power"  # The default objective.
NONE = "none"  # TOML has no None.
NUM_REALIZATIONS, CODEBOOK_SIZE = 1000, 8
LOSS = 0.1  # A port's loss resistance over its radiation resistance.
DEFAULT_METHODS = ("ao", "top_h", "random_ports", "no_surface")  # For uncoupled power.
_MOST_DB = 500  # Squares of such ratios still fit in float64.
_THERMAL_DBM_PER_HZ = -174
_DEEPEST_BER, _SHALLOWEST_BER = 1e-12, 1e-2


class ClassTable(Mapping[str, type]):
    """Maps a name to a class of `package`, given as ``"module.Class"`` and imported when asked for.

    The command's help lists the names, and must not wait for Numba.
    """

    def __init__(self, package: str, paths: dict[str, str]) -> None:
        self._package, self.paths = package, paths
        self._classes: dict[str, type] = {}  # Every call of `solve` goes through whole tables.

    def __getitem__(self, name: str) -> type:
        if name not in self._classes:
            module, _, kind = f"{self._package}.{self.paths[name]}".rpartition(".")
            self._classes[name] = getattr(importlib.import_module(module), kind)
        return self._classes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.paths)

    def __len__(self) -> int:
        return len(self.paths)


class Kind(Enum):
    """The values that a setting takes."""

    COUNT = auto()  # An integer from 1.
    INDEX = auto()  # An integer from 0.
    DB = auto()
    ERROR_DB = auto()  # Also minus infinity, for no error.
    POSITIVE = auto()
    NOT_NEGATIVE = auto()
    SHARE = auto()  # Between 0 and 1.
    SYMBOLS = auto()  # From 1 to infinity.
    SWITCH = auto()
    POINTS = auto()  # Several different dB, which are put in rising order.
    TEXT = auto()  # This and the next two are checked where they are read.
    TEXTS = auto()
    NUMBERS = auto()


class Setting(NamedTuple):
    """One setting. Its `kind` may be the words to choose from.

    `metavar` stands for its value in a command's `help`, and `label` names its axis in a figure.
    """

    default: object
    kind: Kind | tuple[str, ...]
    metavar: str = ""
    help: str = ""
    label: str = ""

    def checked(self, name: str, value: object) -> Any:
        """Return `value` as a plain Python value, or raise an error that names it `name`."""
        from sionna_fris import _checks

        if value is None and self.default is None:
            return None
        match self.kind:
            case Kind.COUNT | Kind.INDEX:
                return _checks.integer(name, value, int(self.kind is Kind.COUNT))
            case Kind.ERROR_DB if isinstance(value, float) and value == -math.inf:
                return None
            case Kind.DB | Kind.ERROR_DB:
                return decibels(name, value)
            case Kind.POINTS:
                return tuple(sorted(decibels(name, point) for point in distinct_list(name, value)))
            case Kind.SHARE if _checks.positive(name, value) >= 1:
                raise ValueError(f"{name}={value} is not below 1: give 0.3 for 30%")
            case Kind.POSITIVE | Kind.SHARE:
                return _checks.positive(name, value)
            case Kind.NOT_NEGATIVE:
                return _checks.real(name, value, 0)
            case Kind.SYMBOLS:
                return _checks.real(name, value, 1, infinite=True)
            case Kind.SWITCH:
                return _checks.flag(name, value)
            case tuple(words):
                return _checks.choice(name, value, words)
        return value


def decibels(name: str, value: object) -> float:
    """Return `value` as a float, if it is a usable number of dB."""
    from sionna_fris import _checks

    if abs(number := _checks.real(name, value)) > _MOST_DB:
        raise ValueError(f"{name}={value} is not valid: give dB from -{_MOST_DB} to {_MOST_DB}")
    return number


def distinct_list(name: str, values: object) -> list[Any]:
    """Return `values` as a list of plain Python values, if it has some and none twice."""
    import numpy as np

    from sionna_fris import _checks

    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name}={_checks.brief(values)} is not valid: give a list, in brackets")
    plain = [v.tolist() if isinstance(v, np.generic | np.ndarray) else v for v in values]
    if not plain:
        raise ValueError(f"{name} is empty: give at least one value")
    for index, value in enumerate(plain):
        if value in plain[:index]:
            raise ValueError(f"{name} holds {_checks.brief(value)} twice: remove one")
    return plain


def setting(default: object, kind: Kind | tuple[str, ...], *texts: str) -> Any:
    """Return the field of a dataclass for this `Setting`."""
    return dataclasses.field(default=default, metadata={"setting": Setting(default, kind, *texts)})


def settings_of(kind: type) -> dict[str, Setting]:
    """Return the settings among the fields of the dataclass `kind`."""
    return {f.name: f.metadata["setting"] for f in dataclasses.fields(kind) if f.metadata}


def check_fields(settings: object, skipped: Collection[str] = ()) -> None:
    """Replace each setting of a frozen dataclass by its checked value."""
    for name, each in settings_of(type(settings)).items():
        if name not in skipped:
            vars(settings)[name] = each.checked(name, getattr(settings, name))


@dataclass(frozen=True, kw_only=True, eq=False)
class StudySettings:
    """The arguments of `Study` that are one number or word."""

    num_active: int = setting(8, Kind.COUNT, "K", "ports that are on", "Active ports")
    snr_db: float = setting(
        0.0,
        Kind.DB,
        "DB",
        "transmit SNR for the rate and the pilots (default: 0 dB at the reference gain)",
        "Transmit SNR (dB)",
    )
    tx_power_dbm: float | None = setting(
        None, Kind.DB, "DBM", "all the power sent, in place of --snr-db", "Transmit power (dBm)"
    )
    noise_dbm: float | None = setting(
        None, Kind.DB, "DBM", "the noise at one antenna", "Noise (dBm)"
    )
    bandwidth: float | None = setting(
        None, Kind.POSITIVE, "HZ", "or thermal noise over this band", "Bandwidth (Hz)"
    )
    noise_figure_db: float | None = setting(
        None, Kind.DB, "DB", "added to it (default: 0)", "Noise figure (dB)"
    )
    direction: str = setting("downlink", ("downlink", "uplink"), "NAME", "who sends", "Direction")
    estimation_error_db: float | None = setting(
        None, Kind.ERROR_DB, "DB", "each link's NMSE as the methods see it", "Estimation error (dB)"
    )
    csi_delay: float = setting(
        0.0, Kind.NOT_NEGATIVE, "SECONDS", "the age of what is learnt", "Age of the knowledge (s)"
    )
    phase_noise_deg: float = setting(
        0.0, Kind.NOT_NEGATIVE, "DEG", "deviation of the ports' phases", "Phase noise (degrees)"
    )
    knows_coupling: bool = setting(True, Kind.SWITCH, "", "", "Coupling is known")
    coherence_block: float | None = setting(
        None, Kind.SYMBOLS, "SYMBOLS", "makes rates net of the pilots", "Coherence block (symbols)"
    )
    outage_rate: float = setting(1.0, Kind.POSITIVE)
    num_realizations: int | None = setting(
        None, Kind.COUNT, "R", f"for gain and rate (default: {NUM_REALIZATIONS}, or all stored)"
    )
    seed: int = setting(0, Kind.INDEX, "SEED", "for everything random")
    chunk_size: int | None = setting(None, Kind.COUNT)


@dataclass(frozen=True)
class LinkSettings:
    """The keys of a study's `link`. With no `ebno_db`, the points are found from the gains."""

    num_bits_per_symbol: int = setting(2, Kind.COUNT)
    k: int = setting(512, Kind.COUNT, "BITS", "information bits in a block")
    n: int = setting(1024, Kind.COUNT, "BITS", "coded bits in a block of the 5G LDPC code")
    coded: bool = setting(True, Kind.SWITCH)
    interleave: bool = setting(True, Kind.SWITCH)
    precoder: str = setting("rzf", ("rzf", "zf", "objective"), "NAME", "for several streams")
    ebno_db: tuple[float, ...] | None = setting(None, Kind.POINTS, "DB", "default: from the gains")
    reference_gain: float | None = setting(
        None,
        Kind.POSITIVE,
        "GAIN",
        "what Eb/N0 refers to; 1 is the transmitter (default: the mean power from one antenna, "
        "direct or else through one port)",
    )
    target_block_errors: int = setting(100, Kind.COUNT, "COUNT", "a point stops at this many")
    max_blocks: int = setting(2000, Kind.COUNT, "COUNT", "or after this many blocks in each stream")
    follow_ebno: bool = setting(
        False, Kind.SWITCH, "", "the objective and the pilots have the noise of each Eb/N0"
    )
    down_to: float | None = setting(
        None, Kind.POSITIVE, "BER", "also estimate each curve down to a BER such as 1e-6"
    )
    tolerance: float = setting(0.3, Kind.SHARE, "SHARE", "how near the estimate's limits must be")
    max_table_blocks: int = setting(200_000, Kind.COUNT, "COUNT", "the most to send over AWGN")
    max_draws: int = setting(1_000_000, Kind.COUNT, "COUNT", "the most realisations for a curve")

    def __post_init__(self) -> None:
        check_fields(self)
        if self.coded and self.k >= self.n:
            raise ValueError(f"k={self.k} is not below n={self.n}: give k < n, or use no code")
        if self.down_to is not None and self.follow_ebno:
            raise ValueError(
                "down_to needs one gain for the whole curve, and with follow_ebno it changes from "
                "point to point: give one of them"
            )
        if self.down_to is not None and not _DEEPEST_BER <= self.down_to <= _SHALLOWEST_BER:
            raise ValueError(
                f"down_to={self.down_to:g} is not a BER from {_DEEPEST_BER:g} to "
                f"{_SHALLOWEST_BER:g}: give one such as 1e-6"
            )

    def noise_power(self, ebno_db: float) -> float:
        """Return the noise power at which symbols of unit power have the Eb/N0 `ebno_db`."""
        num_symbols = -(-(self.n if self.coded else self.k) // self.num_bits_per_symbol)
        return float(num_symbols / self.k * 10 ** (-ebno_db / 10))


@dataclass(frozen=True, kw_only=True, eq=False)
class SendingSettings:
    """The arguments of `LinkStudy` that are one number."""

    batch_size: int = setting(32, Kind.COUNT, "COUNT", "examples that are sent at once")
    max_blocks: int = setting(*settings_of(LinkSettings)["max_blocks"])
    target_block_errors: int = setting(*settings_of(LinkSettings)["target_block_errors"])
    target_bler: float = setting(0.1, Kind.SHARE, "BLER", "the Eb/N0 is reported for this one")
    soft_estimates: bool = setting(False, Kind.SWITCH)
    seed: int = setting(*settings_of(StudySettings)["seed"])


@dataclass(frozen=True)
class OFDMSettings:
    """The keys of `link` for an OFDM `kind`: first those of its two ends, then its channel's."""

    kind: str
    subcarrier_spacing: float = setting(15e3, Kind.POSITIVE, "HZ", "of the grid")
    num_subcarriers: int = setting(72, Kind.COUNT, "COUNT", "with any guard carriers")
    num_bs_ant: int = setting(8, Kind.COUNT, "COUNT", "antennas of the base station")
    num_users: int = setting(1, Kind.COUNT, "COUNT", "always one in cdl and tdl")
    num_ue_ant: int = setting(4, Kind.COUNT, "COUNT", "antennas of a user; 1 in stored channels")
    num_bits_per_symbol: int = setting(2, Kind.COUNT)
    code_rate: float = setting(0.5, Kind.SHARE, "RATE", "for ofdm")
    num_layers: int = setting(2, Kind.COUNT, "COUNT", "for pusch, of each user")
    mcs_index: int = setting(14, Kind.INDEX, "INDEX", "for pusch, in the first MCS table")
    reception: str = setting("nn", ("perfect", "nn", "lin"), "NAME", "or how LS is interpolated")
    search_frequencies: int = setting(8, Kind.COUNT, "COUNT", "subcarriers for pilots and rates")
    channel_model: str = setting("cdl", ("cdl", "tdl", "umi", "uma", "rma"), "NAME", "Sionna's")
    profiles: str = setting("bac", Kind.TEXT, "LETTERS", "of bs_ris, ris_ue and bs_ue, each a to e")
    bs_ris_delay_spread: float = setting(30e-9, Kind.POSITIVE, "SECONDS", "in cdl and tdl")
    ris_ue_delay_spread: float = setting(50e-9, Kind.POSITIVE, "SECONDS", "likewise")
    bs_ue_delay_spread: float = setting(100e-9, Kind.POSITIVE, "SECONDS", "likewise")
    ris_distance: float = setting(40.0, Kind.POSITIVE, "METRES", "in umi, uma and rma")
    carrier_frequency: float = setting(2.6e9, Kind.POSITIVE, "HZ", "of the channel")
    speed: float = setting(1.0, Kind.NOT_NEGATIVE, "M/S", "of the users")
    bs_ris_gain_db: float = setting(-3.0, Kind.DB, "DB", "of the first hop, over the direct link")
    ris_ue_gain_db: float = setting(-3.0, Kind.DB, "DB", "of the second hop")

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def direction(self) -> str:
        """The way in which the link sends."""
        return "uplink" if self.kind == "pusch" else "downlink"

    @property
    def num_streams(self) -> int:
        """The streams of all users together."""
        return self.num_users * (self.num_layers if self.kind == "pusch" else self.num_ue_ant)


OFDM = settings_of(OFDMSettings)
CHANNEL_KEYS = tuple(OFDM)[tuple(OFDM).index("channel_model") :]
SENDING_KEYS = ("ebno_db", "batch_size", "max_blocks", "target_block_errors", "target_bler")
# The kinds of OFDM link, and the defaults in which each differs from those above.
LINK_DEFAULTS: dict[str, Table] = {
    "ofdm": {"batch_size": 16, "max_blocks": 96, "target_block_errors": 60},
    "pusch": {"batch_size": 4, "max_blocks": 40, "target_block_errors": 40, "num_users": 4}
    | {"subcarrier_spacing": 30e3, "num_subcarriers": 192, "num_bs_ant": 16, "reception": "lin"}
    | {"channel_model": "umi", "carrier_frequency": 3.5e9, "speed": 3.0},
}
STUDY, LINK = settings_of(StudySettings), settings_of(LinkSettings)
POWER_KEYS = ("tx_power_dbm", "noise_dbm", "bandwidth", "noise_figure_db")
DEEP_KEYS = ("down_to", "tolerance", "max_table_blocks", "max_draws")

# The next tables go by the names of flags and sweeps. The key in [pilots], [coupling] or [codebook]
# is that name without any "pilot_", "coupling_" or "codebook_" before it.
PILOTS = {
    "pilot_snr_db": Setting(
        None, Kind.DB, "DB", "their transmit SNR (default: --snr-db)", "SNR of the pilots (dB)"
    ),
    "pilot_ports": Setting(None, Kind.COUNT, "COUNT", "spread evenly, not all", "Ports measured"),
    "pilot_repeats": Setting(1, Kind.COUNT, "COUNT", "of each pattern", "Slots for each pattern"),
    "slots": Setting(None, Kind.COUNT, "COUNT", "the most pilot symbols to spend", "Pilot slots"),
    "known": Setting(None, ("bs_ris",), "HOP", "what lmmse knows already"),
    "prior": Setting(None, Kind.TEXT, "FILE", "sample channels, for lmmse"),
    "readings": Setting(200, Kind.COUNT, "COUNT", "of power", "Readings"),
    "fadings": Setting(200, Kind.COUNT, "COUNT", "for statistics", "Fadings"),
}
COUPLING_MODELS = ("isotropic", "dipoles")
COUPLING_MODEL = {
    "coupling_off": Setting(
        "absorbing", Kind.TEXT, "PORT", "absorbing, open, short or a coefficient", "Off ports"
    ),
    "coupling_loss": Setting(
        LOSS, Kind.NOT_NEGATIVE, "RATIO", "loss over radiation resistance", "Loss over radiation"
    ),
    "coupling_length": Setting(None, Kind.POSITIVE, "WAVELENGTHS", "of dipoles", "Dipoles' length"),
    "coupling_surface": Setting(None, Kind.TEXT, "ROWS,COLS,SPACING", "of stored ports: 8,8,0.25"),
}
COUPLING_FILE = {
    "coupling_off": COUPLING_MODEL["coupling_off"],
    "coupling_frequency": Setting(None, Kind.POSITIVE, "HZ", "to take from a Touchstone file"),
    "coupling_impedance": Setting(None, Kind.POSITIVE, "OHMS", "the codebook's reference"),
    "coupling_variable": Setting(None, Kind.TEXT, "NAME", "the variable that holds the matrix"),
    "coupling_parameter": Setting(None, Kind.TEXT, "KIND", "S, Z or Y: what a bare matrix holds"),
}
CODEBOOK_FILE = {
    "codebook_variable": Setting(None, Kind.TEXT, "NAME", "its variable, sheet or S parameter"),
    "codebook_columns": Setting(None, Kind.TEXT, "KINDS", "such as skip,amplitude_db,phase_deg"),
    "codebook_ports": Setting(None, Kind.TEXT, "AXIS", "whether its rows or columns are the ports"),
    "amplitude_unit": Setting(None, Kind.TEXT, "UNIT", "linear or db, where no heading says"),
    "phase_unit": Setting(None, Kind.TEXT, "UNIT", "deg or rad, where no heading says"),
    "codebook_frequency": Setting(None, Kind.POSITIVE, "HZ", "to take from a sweep, as in 3.5e9"),
    "codebook_impedance": Setting(None, Kind.POSITIVE, "OHMS", "to renormalise Touchstone to"),
}
CHANNEL_FILE = {
    "bs_ris": Setting(None, Kind.TEXT, "NAME", "the first hop: a variable, FILE or FILE:VARIABLE"),
    "ris_ue": Setting(None, Kind.TEXTS, "NAME", "the second, likewise; repeat it for each user"),
    "bs_ue": Setting(None, Kind.TEXTS, "NAME", "the direct link, as --ris-ue, or none"),
    "cascade": Setting(None, Kind.TEXTS, "NAME", "the product of the two hops, in their place"),
    "direct_row": Setting(None, Kind.TEXT, "ROW", "the cascade's direct link: first, last or none"),
    "axes": Setting(
        None, Kind.TEXT, "AXES", "such as MNR,MR,NR (M ports, N antennas, R realisations, U users)"
    ),
    "user": Setting(None, Kind.INDEX, "INDEX", "the user to take from a user axis, counted from 0"),
    "conjugate": Setting(None, Kind.TEXTS, "LINKS", "stored conjugated: none, or as ris_ue,bs_ue"),
    "mimo": Setting(None, Kind.SWITCH, "", "keep all users of a user axis, in place of --user"),
    "allow_real": Setting(None, Kind.SWITCH, "", "links with no imaginary part are meant"),
}
OBJECTIVE = {
    "weights": Setting(None, Kind.NUMBERS, "W", "for sum_rate and min_rate, that of each user"),
    "equal_power": Setting(None, Kind.SWITCH, "", "for sum_rate, an uplink with equal powers"),
    "rates": Setting(None, Kind.NUMBERS, "R", "for least_power, the target of all or of each user"),
    "static_power": Setting(None, Kind.POSITIVE, "P", "for energy_efficiency; at most 1 is sent"),
    "port_power": Setting(None, Kind.NOT_NEGATIVE, "P", "likewise, for each port that is on"),
    "amplifier_efficiency": Setting(None, Kind.POSITIVE, "SHARE", "for energy_efficiency"),
}

# What a study can sweep beside its scenario and its methods' settings, and the label of its axis.
SWEPT = {name: x.label for name, x in (STUDY | PILOTS | COUPLING_MODEL).items() if x.label} | {
    name: name.replace("_", " ").capitalize()
    for name in ("objective", "codebook_size", "coupling", "pilots", "hardware")
}


def picked(values: Table, names: Iterable[str], prefix: str = "") -> Table:
    """Return those `values` that have one of the `names`, each without any `prefix`."""
    return {name.removeprefix(prefix): values[name] for name in names if name in values}


def flag_of(name: str) -> str:
    """Return the flag of the setting `name`."""
    return "--" + name.replace("_", "-")


def snr_of_powers(given: Table, has_snr: bool) -> float | None:
    """Return the transmit SNR in dB that the `POWER_KEYS` in `given` make, or None without any."""
    if all(given.get(key) is None for key in POWER_KEYS):
        return None
    sent, noise, band, figure = (STUDY[key].checked(key, given.get(key)) for key in POWER_KEYS)
    if has_snr:
        raise ValueError("snr_db and powers in dBm are both set: give one of them")
    if sent is None or (noise is None) == (band is None) or None not in (noise, figure):
        raise ValueError(
            "these powers make no SNR: give tx_power_dbm, and either noise_dbm or bandwidth with "
            "any noise_figure_db"
        )
    if noise is None:
        noise = _THERMAL_DBM_PER_HZ + 10 * math.log10(band) + (figure or 0)
    return decibels("tx_power_dbm less the noise", sent - noise)
