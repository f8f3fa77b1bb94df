"""One point of a sweep, with everything about it resolved."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from sionna_fris import _checks
from sionna_fris.files import limits
from sionna_fris.model.channels import Channels
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import Surface, check_num_active
from sionna_fris.studies.methods import Contender, contender, setting_names
from sionna_fris.studies.tables import check_keys, decibels, distinct_list

if TYPE_CHECKING:
    from sionna_fris.studies.study import Study

_SURFACE_KEYS = ("side", "aperture", "rows", "cols", "spacing")
SCENARIO_KEYS = (
    *_SURFACE_KEYS,
    *(field.name for field in dataclasses.fields(Scenario) if field.name != "surface"),
)
_STUDY_KEYS = ("num_active", "snr_db", "estimation_error_db", "phase_noise_deg", "codebook_size")
_CODEBOOKS: dict[str, Callable[..., Codebook]] = {
    "uniform": Codebook.uniform,
    "random": Codebook.random,
    "phase_dependent": Codebook.phase_dependent,
}
_CHUNK_SIZE, _CHUNK_BYTES = 250, 32 * 2**20


@dataclass(frozen=True, eq=False)
class Setting:
    """The study at the swept `values`. With no direct link, `contenders` has no "no surface"."""

    values: dict[str, Any]
    source: Scenario | Channels
    codebook: Codebook
    contenders: dict[str, Contender]
    reference: str
    estimation_error_db: float | None
    phase_noise_deg: float
    num_realizations: int
    chunk_size: int

    def chunks(self) -> Iterator[tuple[int, int]]:
        """Yield the index and the size of each chunk."""
        for index, start in enumerate(range(0, self.num_realizations, self.chunk_size)):
            yield index, min(self.chunk_size, self.num_realizations - start)


def check_sweep(study: Study, most_points: int) -> dict[str, list[Any]]:
    """Return the sweep of `study` as plain lists, if it names only what can be varied."""
    of_methods = {name for entry in study.methods.values() for name in setting_names(entry)}
    of_source = SCENARIO_KEYS if study.channels is None else ("direct_link",)
    known = [*_STUDY_KEYS, *of_source, *sorted(of_methods - {"seed", "surface", "trace"})]
    sweep = check_keys("sweep", study.sweep, known)
    sweep = {key: distinct_list(f"sweep.{key}", values) for key, values in sweep.items()}
    count = math.prod(map(len, sweep.values()))
    if count > most_points:
        raise ValueError(f"sweep has {count} combinations: give at most {most_points}")
    return sweep


def setting_at(study: Study, values: dict[str, Any]) -> Setting:
    """Return the setting in which the swept parameters have `values`."""
    given = vars(study) | values
    source = _source(study, values)
    if isinstance(source, Scenario):
        surface, has_direct, count = source.surface, source.direct_link, 1000
    else:
        surface, count = None, source.num_realizations
        has_direct = source.bs_ue is not None and bool(source.bs_ue.any())
    contenders = {}
    for label, entry in study.methods.items():
        method, num_active = contender(entry, values, given["num_active"], study.seed, surface)
        if method is not None:
            contenders[label] = Contender(method, check_num_active(num_active, source.num_ports))
        elif has_direct:
            contenders[label] = Contender(None, check_num_active(num_active, source.num_ports))
    if not contenders:
        raise ValueError("methods holds only 'no_surface', and there is no direct link: add 'ao'")
    error_db = given["estimation_error_db"]
    row_bytes = 16 * source.num_ports * source.num_bs_ant
    return Setting(
        values=values,
        source=source,
        codebook=_codebook(study, values.get("codebook_size"), source.num_ports),
        contenders=contenders,
        reference=_reference(study.reference, contenders),
        estimation_error_db=(
            None if error_db in (None, -math.inf) else decibels("estimation_error_db", error_db)
        ),
        phase_noise_deg=_checks.real("phase_noise_deg", given["phase_noise_deg"], 0),
        num_realizations=study.num_realizations or count,
        chunk_size=study.chunk_size or max(1, min(_CHUNK_SIZE, _CHUNK_BYTES // row_bytes)),
    )


def varied(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """Return a new scenario, with those of the `changes` that are among `SCENARIO_KEYS`.

    ``side`` keeps the aperture, as in the paper; ``rows`` and ``cols`` keep the spacing.
    """
    for one, other in (("side", "rows"), ("side", "cols"), ("aperture", "spacing")):
        if one in changes and other in changes:
            raise ValueError(f"{one} and {other} are both set: give one of them")
    old = scenario.surface
    if "side" in changes:
        old = Surface.square(changes["side"], old.cols * old.spacing)
    surface = dataclasses.replace(old, **{k: changes[k] for k in _SURFACE_KEYS[2:] if k in changes})
    if "aperture" in changes:
        spacing = _checks.positive("aperture", changes["aperture"]) / surface.cols
        surface = dataclasses.replace(surface, spacing=spacing)
    limits.check_limit("the surface", surface.num_ports, limits.MAX_PORTS, "ports")
    fields = {k: v for k, v in changes.items() if k in SCENARIO_KEYS and k not in _SURFACE_KEYS}
    return dataclasses.replace(scenario, surface=surface, **fields)


def _source(study: Study, values: Mapping[str, Any]) -> Scenario | Channels:
    if study.channels is None:
        return varied(study.scenario or Scenario(), values)
    keep = _checks.flag("direct_link", values.get("direct_link", True))
    return study.channels if keep else study.channels.without_direct()


def _codebook(study: Study, size: Any, num_ports: int) -> Codebook:
    if not isinstance(study.codebook, Mapping):
        check_codebook(study.codebook, num_ports)
        if size is not None:
            raise ValueError(
                "sweep.codebook_size cannot resize a given codebook: give its kind instead, "
                "such as 'uniform'"
            )
        return study.codebook
    kind = _checks.choice("codebook kind", study.codebook.get("kind", "uniform"), _CODEBOOKS)
    known = [
        "kind",
        *(p for p in inspect.signature(_CODEBOOKS[kind]).parameters if p != "num_ports"),
    ]
    options = {"size": 8, **check_keys("codebook", study.codebook, known)}
    options.pop("kind", None)
    if size is not None:
        options["size"] = size
    count = _checks.integer("codebook size", options["size"])
    limits.check_limit("the codebook", count, limits.MAX_CODEWORDS, "codewords")
    if kind == "random":
        limits.check_limit(
            "the codebook", count * num_ports, limits.MAX_CODEBOOK_ENTRIES, "entries"
        )
        options = {"num_ports": num_ports, "seed": study.seed, **options}
    return _CODEBOOKS[kind](**options)


def _reference(wanted: str | None, contenders: Mapping[str, Contender]) -> str:
    if wanted is not None and wanted in contenders:
        return wanted
    bare = [label for label, (method, _) in contenders.items() if method is None]
    return (bare or list(contenders))[-1]
