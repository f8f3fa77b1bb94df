MODULES: dict[str, list[str]] = {
    "layers.api": [
        "FRISChannel",
        "FRISChannelEstimator",
        "FRISFlatFadingChannel",
        "FRISLink",
        "FRISOptimizer",
        "FRISReflection",
    ],
}
