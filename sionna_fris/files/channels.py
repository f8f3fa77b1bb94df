"""Reading and writing channels."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sionna_fris.files.limits import PathLike
from sionna_fris.files.writing import atomic_write
from sionna_fris.model.channels import Channels


class Reading(NamedTuple):
    """Channels, with how they were read and from which files."""

    channels: Channels
    description: str
    files: list[Path]


def read_channels(path: PathLike, **options: Any) -> Reading:
    """Return the channels in an ``.npz`` file, with the reading taken."""
    with np.load(path) as file:
        channels = Channels(file["bs_ris"], file["ris_ue"], file.get("bs_ue"), **options)
    return Reading(channels, f"Channels: {path}", [Path(path)])


def load_channels(path: PathLike, **options: Any) -> Channels:
    """Return the channels in an ``.npz`` file."""
    return read_channels(path, **options).channels


def save_channels(path: PathLike, channels: Channels) -> None:
    """Write channels to an ``.npz`` file."""
    links = {name: link for name, link in channels._asdict().items() if link is not None}
    with atomic_write(path) as file:
        np.savez(file, sionna_fris_format_version=1, **links)
