MODULES = {
    "model.ray_tracing": ["trace_channels"],
}
