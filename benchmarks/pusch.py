"""What a surface adds to Sionna's four-user PUSCH link, on TensorFlow in graph mode.

The link is that of ``ber --link pusch``: four users of two layers on 16 resource blocks in UMi,
16 antennas, LS estimation, LMMSE detection and LDPC decoding. What is added is the time of
`FRISOFDMChannel`, with its topology, three links and search, less that of Sionna's own channel.
"""

from collections.abc import Callable

import sionna_fris as fris
from benchmarks.common import FOUR_PHASES, seconds
from sionna_fris._settings import LINK_DEFAULTS, OFDM, OFDMSettings

BATCH_SIZE, NO, SURFACE = 8, 0.1, fris.Surface(8, 8, 0.5)
SETTINGS = OFDMSettings("pusch", **{k: x for k, x in LINK_DEFAULTS["pusch"].items() if k in OFDM})


def measure(repeats: int = 3) -> list[tuple[str, float, str]]:
    """Return what was measured, the added time as a fraction of the link's, and the target."""
    names, parts = zip(*_parts().items(), strict=True)
    link, channel, *surfaces = seconds(*parts, repeats=repeats)
    targets = ["at most 1", "at most 1", "none"]
    return [
        (f"added to the four-user PUSCH link, {name}", (time - channel) / link, target)
        for name, time, target in zip(names[2:], surfaces, targets, strict=True)
    ]


def _parts() -> dict[str, Callable]:
    """Return the whole link with no surface, Sionna's channel, and then ours."""
    import tensorflow as tf
    from sionna import phy

    from sionna_fris.layers.wideband.ready_made import PUSCH, drop_users, sionna_links

    ends, umi = PUSCH(SETTINGS), sionna_links(SETTINGS, SURFACE)[-1]
    generate = phy.channel.GenerateOFDMChannel(umi, ends.grid, normalize_channel=True)

    def own():
        speeds = {"min_ut_velocity": SETTINGS.speed, "max_ut_velocity": SETTINGS.speed}
        umi.set_topology(*phy.channel.gen_single_sector_topology(BATCH_SIZE, 4, "umi", **speeds))
        return generate(BATCH_SIZE)

    def with_surface(objective, ue_weights=ends.ue_weights):
        model = fris.FRISChannelModel(
            *sionna_links(SETTINGS, SURFACE),
            optimizer=fris.FRISOptimizer(FOUR_PHASES, 8, objective=objective),
            frequencies=phy.channel.subcarrier_frequencies(192, SETTINGS.subcarrier_spacing),
            normalize="direct",
            ue_weights=ue_weights,
            bs_ris_gain_db=SETTINGS.bs_ris_gain_db,
            ris_ue_gain_db=SETTINGS.ris_ue_gain_db,
        )
        channel = fris.FRISOFDMChannel(model, ends.grid)

        def draw():
            drop_users(model, SETTINGS, BATCH_SIZE)
            return channel.generate(BATCH_SIZE, NO)

        return draw

    rate = fris.SumRate(equal_power=True)
    parts = {
        "link": lambda: ends.send.python_function(own(), NO),
        "channel": own,
        "8 of 64 ports for power": with_surface(fris.Power()),
        "8 of 64 ports for the sum rate of 8 layers": with_surface(rate),
        "the same for 16 antennas, without ue_weights": with_surface(rate, ue_weights=None),
    }
    return {name: tf.function(part) for name, part in parts.items()}
