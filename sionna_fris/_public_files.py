MODULES = {
    "files.channels": ["load_channels", "save_channels"],
    "files.codebooks": ["load_codebook"],
}
