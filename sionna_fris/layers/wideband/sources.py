"""The Sionna models from which the three links are drawn: checking, reading and saving them."""

import math
from collections.abc import Mapping

import numpy as np

from sionna_fris import _checks
from sionna_fris.layers.base import DTYPES
from sionna_fris.layers.wideband.paths import Paths
from sionna_fris.link.pipeline import DIRECTIONS
from sionna_fris.shim import backend
from sionna_fris.shim.backend import Block, Tensor, phy, static_value
from sionna_fris.shim.dispatch import scaled

LINKS = ("bs_ris", "ris_ue", "bs_ue")
_RAYLEIGH = ("num_rx", "num_rx_ant", "num_tx", "num_tx_ant", "precision")
# Light covers 300 km in this time, in seconds.
_LONGEST_LIKELY_DELAY = 1e-3
# Carriers that differ by less than this share are one, rounded in two ways.
_CARRIER_TOLERANCE = 0.01
# With a delay spread s, a band B keeps about 1 - (pi B s)^2 / 3 of the coherent gain at its
# centre. At this value of B s, that is a loss of 0.6 dB.
_LARGEST_FLAT_PRODUCT = 0.2
# UMi, UMa and RMa draw their delay spread, which is of this order.
_SYSTEM_LEVEL_SPREAD = 100e-9
_BAND_FIX = (
    "give frequencies=subcarrier_frequencies(fft_size, subcarrier_spacing), or [0] if the carrier "
    "alone is meant"
)


def check_delay(name: str, value: float) -> float:
    """Return `value` as a delay in seconds, with a warning if it looks like another unit."""
    delay = _checks.real(name, value, 0)
    if delay > _LONGEST_LIKELY_DELAY:
        _checks.warn(
            f"{name}={delay:g} is taken as seconds: for {delay:g} ns, give {delay * 1e-9:g}"
        )
    return delay


def common_direction(direction: str | None, models: Mapping[str, Block]) -> str:
    """Return the direction that the argument and the models agree on."""
    stated = {name: _setting(model, "direction") for name, model in models.items()}
    if direction is not None:
        stated["direction"] = _checks.choice("direction", direction, DIRECTIONS)
    known = {name: value for name, value in stated.items() if value in DIRECTIONS}
    if len(set(known.values())) > 1:
        found = ", ".join(f"{name} is {value!r}" for name, value in known.items())
        raise ValueError(f"the directions disagree ({found}): build every link for the same one")
    return str(next(iter(known.values()), "downlink"))


def check_carriers(models: Mapping[str, object]) -> None:
    """Warn if the `models`, by name, and their antenna arrays were built for several carriers."""
    carriers = {}
    for name, model in models.items():
        carriers[name] = static_value(_setting(model, "carrier_frequency"))
        for end in ("bs_array", "ut_array", "tx_array", "rx_array"):
            array = _setting(model, end)
            # The carrier scales an array's positions, so it is nothing to a lone antenna.
            if np.any(static_value(_setting(array, "ant_pos"))):
                wavelength = static_value(_setting(array, "lambda_0"))
                carriers[f"the {end} of {name}"] = wavelength and phy.SPEED_OF_LIGHT / wavelength
    known = {name: float(carrier) for name, carrier in carriers.items() if carrier}
    first = next(iter(known), "")
    for name, carrier in known.items():
        if abs(carrier / known[first] - 1) > _CARRIER_TOLERANCE:
            _checks.warn(
                f"{first} was built for {known[first] / 1e9:.4g} GHz but {name} for "
                f"{carrier / 1e9:.4g} GHz: give every link and array the same carrier_frequency"
            )
            return


def to_saved(name: str, model: Block | None) -> Block | list[object] | None:
    """Return the link `name` in a form that Keras can save."""
    if type(model) is phy.channel.RayleighBlockFading:
        return [getattr(model, setting) for setting in _RAYLEIGH]
    if model is not None and not hasattr(model, "get_config"):
        raise ValueError(
            f"{name} is a {type(model).__name__}, which does not tell what it was built with and "
            "so cannot be saved: build the link again in code, or give a subclass that has "
            "get_config and from_config and is registered with Keras"
        )
    return model


def from_saved(saved: Block | list[object] | None) -> Block | None:
    """Return the link whose `to_saved` this is."""
    return phy.channel.RayleighBlockFading(*saved) if isinstance(saved, list) else saved


@backend.without_autograph
def read_paths(name: str, output: Tensor, direction: str, gain_db: float, precision: str) -> Paths:
    """Return the `Paths` that the Sionna model `name` drew, with its gain applied."""
    parts = output if isinstance(output, tuple | list) else [output]
    ranks = [len(getattr(x, "shape", ())) for x in parts]
    if ranks != [7, 4]:
        raise ValueError(
            f"{name} returned tensors of ranks {ranks}: give a ChannelModel that returns "
            "a [batch, rx, rx_ant, tx, tx_ant, paths, time_steps] and tau [batch, rx, tx, paths]"
        )
    rdtype, cdtype = DTYPES[precision]
    a, tau = backend.cast(parts[0], cdtype), backend.cast(parts[1], rdtype)
    counts = f"{name} has num_rx={a.shape[1]} and num_tx={a.shape[3]}"
    if not all(map(_agree, tau.shape[1:], (a.shape[1], a.shape[3], a.shape[5]))):
        raise ValueError(
            f"{counts}, and returned {a.shape[5]} paths but {tau.shape[3]} delays, of shape "
            f"{tuple(tau.shape)}: give one for each receiver, transmitter and path"
        )
    if direction == "uplink":
        a, tau = backend.transpose(a, (0, 3, 4, 1, 2, 5, 6)), backend.transpose(tau, (0, 2, 1, 3))
    if not _agree(a.shape[3], 1) or (name == "bs_ris" and not _agree(a.shape[1], 1)):
        raise ValueError(
            f"{counts}, with direction={direction!r}: give models with one base station and one "
            "surface, that run in that direction; only the users may be several"
        )
    return Paths(scaled(a[:, :, :, 0], 10 ** (gain_db / 20)), tau[:, :, 0])


@backend.without_autograph
def check_sizes(drawn: Mapping[str, Paths], direction: str) -> None:
    """Refuse links that do not join the same arrays, or differ in batch size or time steps."""
    ends = {
        "bs_ris": ("surfaces", "ports", "base station antennas"),
        "ris_ue": ("users", "user antennas", "ports"),
        "bs_ue": ("users", "user antennas", "base station antennas"),
    }
    seen: dict[str, tuple[str, int]] = {}
    for name, paths in drawn.items():
        size, *lengths, _, steps = paths.a.shape
        axes = zip((*ends[name], "examples", "time steps"), (*lengths, size, steps), strict=True)
        for axis, length in axes:
            other, expected = seen.setdefault(axis, (name, length))
            if not _agree(length, expected):
                raise ValueError(
                    f"{name} has {length} {axis} but {other} has {expected}, with "
                    f"direction={direction!r}: give models that agree, and run in that direction"
                )


def warn_of_normalizing_the_carrier(drawn: Mapping[str, Paths]) -> None:
    """Warn if the links that a normalisation refers to have several paths, and so need a band."""
    references = [drawn["bs_ue"]] if "bs_ue" in drawn else drawn.values()
    if any(paths.tau.shape[-1] != 1 for paths in references):
        _checks.warn(
            "frequencies is left out, so normalize='direct' divides by the fading at the carrier, "
            f"where Sionna averages over the band: {_BAND_FIX}"
        )


def warn_if_selective(
    delays: Mapping[str, tuple[float, float]], sampling_frequency: Tensor, subcarriers: Tensor
) -> None:
    """Warn if links with these `delays`, each a mean and a spread, vary over the band.

    Without `subcarriers`, all that is known is that the band is at least `sampling_frequency`.
    """
    bandwidth = static_value(sampling_frequency)
    if subcarriers is not None:
        offsets = static_value(subcarriers)
        bandwidth = None if offsets is None else np.asarray(np.ptp(offsets))
    variance = sum(spread**2 for _, spread in delays.values())
    if "bs_ue" in delays:
        variance += (delays["bs_ris"][0] + delays["ris_ue"][0] - delays["bs_ue"][0]) ** 2
    if bandwidth is not None and bandwidth * math.sqrt(variance) > _LARGEST_FLAT_PRODUCT:
        _checks.warn(
            "frequencies is left out, so the surface is configured for the carrier alone, but "
            f"delays spread over {math.sqrt(variance) * 1e9:.0f} ns make the channel vary across "
            f"the {bandwidth / 1e6:.3g} MHz of the link: {_BAND_FIX}"
        )


def mean_and_spread(paths: Paths, model: Block, added_delay: float) -> tuple[float, float]:
    """Return the mean and the RMS spread of a link's delays, weighted by power, in seconds.

    In a graph, where `paths` cannot be read, they are what the `model` that drew them states.
    """
    if not backend.is_eager():
        stated = static_value(getattr(model, "delay_spread", None))
        if stated is None:
            return added_delay, _SYSTEM_LEVEL_SPREAD if hasattr(model, "set_topology") else 0.0
        return added_delay, float(stated)
    a, tau = map(backend.to_numpy, paths.in_double(slice(1)))
    power = (abs(a) ** 2).sum((2, 3, 5))
    weights = power / np.maximum(power.sum(-1, keepdims=True), np.finfo(float).tiny)
    mean = (weights * tau).sum(-1, keepdims=True)
    return float(mean.mean()), math.sqrt((weights * (tau - mean) ** 2).sum(-1).mean())


def _agree(length: int | None, other: int | None) -> bool:
    """Whether two axes can be equally long; None is a length that a graph does not know yet."""
    return length is None or other is None or length == other


def _setting(model: object, name: str) -> Tensor:
    """Return what a Sionna object was built with, or None.

    Few settings have public properties: CDL keeps its own, and UMi's are in its scenario.
    """
    owner = getattr(model, "_scenario", model)
    return getattr(owner, name, getattr(owner, f"_{name}", None))
