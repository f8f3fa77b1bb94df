MODULES = {
    "studies.geometry": [
        "plot_polygon",
        "plot_port_codebook",
        "plot_support_function",
        "plot_surface",
        "plot_thales_circles",
    ],
    "studies.runner": ["run_study"],
    "studies.study": ["Study"],
    "studies.study_file": ["load_study"],
}
