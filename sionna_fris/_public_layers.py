MODULES: dict[str, list[str]] = {}
