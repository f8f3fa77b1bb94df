MODULES = {
    "studies.geometry": [
        "plot_polygon",
        "plot_port_codebook",
        "plot_support_function",
        "plot_surface",
        "plot_thales_circles",
    ],
}
