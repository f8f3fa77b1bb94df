"""Channels with their best configurations, for supervised learning."""

from collections.abc import Iterator

import h5py
import numpy as np

from sionna_fris import _checks
from sionna_fris.files.limits import PathLike
from sionna_fris.files.writing import atomic_write
from sionna_fris.model.channels import Links, select
from sionna_fris.model.codebook import Codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.solvers.api import solve
from sionna_fris.solvers.problem import Method
from sionna_fris.solvers.solution import as_mimo

FORMAT_VERSION = 1
_LABELS = ("w", "ports", "codewords", "value", "upper_bound", "certified")
_ENTRIES_AT_ONCE = 2**21


def write_dataset(
    path: PathLike,
    source: Scenario | Links,
    codebook: Codebook,
    num_active: int,
    method: str | Method = "auto",
    *,
    num_realizations: int | None = None,
    seed: int = 0,
    **options: object,
) -> None:
    """Solve channels a piece at a time, and write them with their solutions to one HDF5 file.

    The file may be larger than memory. It has the links of B channels, ``w`` [B, M], ``ports`` and
    ``codewords`` [B, K], and ``value``, ``upper_bound`` and ``certified`` [B].

    Args:
        path: The file, which appears only once it is complete.
        source: A scenario to draw from, or channels, which may be mapped from disk.
        codebook, num_active, method: As for `solve`. For power, ``"global"`` certifies the labels.
        num_realizations: How many to write; for channels, by default all.
        seed: The channels are those of ``source.sample(num_realizations, seed)``.
        options: The further keywords of `solve`, such as `objective`.

    Example:
        >>> import h5py
        >>> fris.write_dataset("set.h5", fris.Scenario(), fris.Codebook.uniform(4), 8,
        ...                    num_realizations=100)
        >>> with h5py.File("set.h5") as file:
        ...     file["w"].shape
        (100, 64)
    """
    stored = num_stored(source)
    count = stored if num_realizations is None else num_realizations
    count = _checks.integer("num_realizations", count)
    if stored is not None and count > stored:
        raise ValueError(f"num_realizations={count} is more than the {stored} given: leave it out")
    with atomic_write(path) as partial, h5py.File(partial.name, "w") as file:
        file.attrs.update(format_version=FORMAT_VERSION, index_base=0)
        for rows, links in _pieces(source, count, _checks.integer("seed", seed, 0)):
            best = solve(links, codebook, num_active, method, **options)  # type: ignore[call-overload]
            fields = links._asdict() | {key: getattr(best, key, None) for key in _LABELS}
            fields["value"] = as_mimo(best).value
            for name, x in fields.items():
                if x is not None:
                    file.require_dataset(name, (count, *x.shape[1:]), x.dtype)[rows] = x


def _pieces(source: Scenario | Links, count: int, seed: int) -> Iterator[tuple[slice, Links]]:
    rng, start, size = np.random.default_rng(seed), 0, 1
    while start < count:
        rows = slice(start, min(start + size, count))
        if isinstance(source, Scenario):
            links: Links = source.sample(rows.stop - start, rng)
        else:
            links = select(source, rows)
        yield rows, links
        entries = sum(link[0].size for link in links if link is not None)
        start, size = rows.stop, max(_ENTRIES_AT_ONCE // entries, 1)


def num_stored(source: Scenario | Links) -> int | None:
    """Return the length of the first batch axis of channels, or None for a scenario."""
    if isinstance(source, Scenario):
        return None
    if not (isinstance(source, Links) and source.batch_shape and source.num_realizations):
        fix = "a Scenario, or channels with a batch axis of realisations"
        raise _checks.invalid("source", source, fix)
    return source.batch_shape[0]
