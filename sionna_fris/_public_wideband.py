MODULES: dict[str, list[str]] = {
    "layers.wideband.channel_model": ["FRISChannelModel"],
    "layers.wideband.ofdm_channel": ["FRISOFDMChannel"],
    "model.ray_tracing": ["trace_channels"],
}
