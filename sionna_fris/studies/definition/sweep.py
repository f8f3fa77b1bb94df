"""Resolving a study's arguments at each point of its sweep."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from sionna_fris import _checks
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import (
    LEARNING,
    STUDY,
    SWEPT,
    LinkSettings,
    Table,
    decibels,
    snr_of_powers,
)
from sionna_fris.knowledge.base import EstimationError
from sionna_fris.knowledge.choosers import Chooser
from sionna_fris.link.pipeline import Pipeline, check_precoder
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import Surface, check_num_active
from sionna_fris.objectives.base import Objective
from sionna_fris.solvers.tuning.search import check_hardware
from sionna_fris.studies.definition.checks import check_keys, check_size, distinct_list
from sionna_fris.studies.definition.methods import (
    SWEPT_PILOTS,
    ComparedMethod,
    named_objective,
    objective_of,
    own_settings,
    pilot_table,
    pilots_of,
    resolved,
    setting_names,
    warn_if_misread,
)
from sionna_fris.studies.definition.plan import Point, Source, Stored, has_direct_link
from sionna_fris.studies.definition.system import (
    SCENARIO_KEYS,
    codebook_of,
    coupling_of,
    groups_of,
    hardware_of,
    varied,
)
from sionna_fris.studies.metrics import MetricEntry, System, chosen

_NUM_REALIZATIONS = 1000
_CHUNK_SIZE, _CHUNK_BYTES = 250, 32 * 2**20


def check_sweep(study: Table) -> dict[str, list[object]]:
    """Return the sweep of `study` as plain lists, if it names only what can be varied."""
    of_methods = {name for entry in study["methods"].values() for name in setting_names(entry)}
    of_source = SCENARIO_KEYS if study["channels"] is None else ("direct_link",)
    known = [*SWEPT, *of_source, *sorted(of_methods - {"seed", "surface", "trace"})]
    sweep = check_keys("sweep", study["sweep"], known)
    sweep = {key: distinct_list(f"sweep.{key}", values) for key, values in sweep.items()}
    check_size(sweep)
    if any(map(callable, sweep.get("objective", ()))):
        raise ValueError(
            "sweep.objective takes names and dicts: give an object to a method instead, as in "
            "{'method': 'local_search', 'objective': mine}"
        )
    return sweep


def points_of(study: Table) -> list[Point]:
    """Return each combination of the swept values.

    All SNRs share a point if they share its configurations.
    """
    axes = dict(study["sweep"])
    snrs = tuple(decibels("snr_db", snr) for snr in axes.pop("snr_db", [study["snr_db"]]))
    groups = [(snr,) for snr in snrs] if _follows_snr(study) else [snrs]
    points = [
        _point(study, dict(zip(axes, values, strict=True)), group)
        for *values, group in itertools.product(*axes.values(), groups)
    ]
    if not any(point.has_pilots for point in points):
        unused = [f"sweep.{key}" for key in (*SWEPT_PILOTS, "coherence_block") if key in axes]
        for name in unused + ["coherence_block"] * (study["coherence_block"] is not None):
            raise ValueError(f"{name} has no effect without pilots: set pilots='ls', or remove it")
    _check_learning(study, points)
    return points


def _check_learning(study: Table, points: list[Point]) -> None:
    """Refuse a setting that no estimator takes, and slots that fit none of the blocks."""
    given = {*study["sweep"], *(study["pilots"] if isinstance(study["pilots"], Mapping) else ())}
    used = [
        (point, each.pilots) for point in points for each in point.methods.values() if each.pilots
    ]
    for key in sorted(given & LEARNING.keys()):
        if not any(getattr(pilots, key, None) for _, pilots in used):
            raise ValueError(f"{key} has no effect on these pilots: change them, or remove it")
    longest = max(point.coherence_symbols for point in points)
    for point, pilots in used:
        pilots.net_rate_factor(point.source, longest)


def _follows_snr(study: Table) -> bool:
    """Whether the SNR decides the configurations, through a rate or through the pilots' noise."""
    sweep, entries = study["sweep"], study["methods"].values()
    objectives = [named_objective(given) for given in sweep.get("objective", [study["objective"]])]
    if any(each.needs_snr for each in [*objectives, *filter(None, map(objective_of, entries))]):
        return True
    swept = {key: sweep[key] for key in ("pilots", "pilot_snr_db") if key in sweep}
    for entry, *values in itertools.product(entries, *swept.values()):
        own = own_settings(entry).get("pilots")
        table = pilot_table(study["pilots"], dict(zip(swept, values, strict=True)), own)
        if table is not None and "snr_db" not in table and table["estimator"] != "statistics":
            return True
    return False


def _point(study: Table, values: Table, snrs_db: tuple[float, ...]) -> Point:
    given = study | values
    given |= {key: STUDY[key].checked(key, given[key]) for key in STUDY.keys() & SWEPT}
    if (snr_db := snr_of_powers(given, "snr_db" in study["sweep"] or any(snrs_db))) is not None:
        snrs_db = (snr_db,)
    source, named = _source(study, values), named_objective(given["objective"])
    size = values.get("codebook_size")
    codebook = codebook_of(study["codebook"], size, source.num_ports, study["seed"])
    coupling = coupling_of(study["coupling"], values, _surface(source), source.num_ports)
    error_db, direction = given["estimation_error_db"], given["direction"]
    shared = Pipeline(
        knowledge=() if error_db is None else (EstimationError(error_db),),
        phase_noise_deg=given["phase_noise_deg"],
        coupling=coupling,
        direction=direction,
    )
    objective, no = named.towards(direction), 10 ** (-snrs_db[0] / 10)
    default = ComparedMethod(
        None, given["num_active"], objective, coupling, None, codebook, shared, no, {}
    )
    methods = _methods(study, values, source, default)
    count = _NUM_REALIZATIONS if isinstance(source, Scenario) else source.num_realizations
    row_bytes = 16 * source.num_ports * max(source.num_bs_ant, source.num_rows)
    if isinstance(source, Scenario) and source.fading.users_move:
        row_bytes *= max(getattr(each.pilots, "fadings", 1) or 1 for each in methods.values())
    elif given["csi_delay"] and not isinstance(source, Scenario):
        raise ValueError("stored channels do not change in time: leave csi_delay out")
    point = Point(
        values=values,
        snrs_db=snrs_db,
        source=source,
        objective=default.objective,
        codebook=codebook,
        methods=methods,
        reference=_reference(study["reference"], methods),
        direction=direction,
        coupling=coupling,
        csi_delay=given["csi_delay"],
        coherence_symbols=given["coherence_block"] or math.inf,
        num_realizations=study["num_realizations"] or count,
        chunk_size=study["chunk_size"] or max(1, min(_CHUNK_SIZE, _CHUNK_BYTES // row_bytes)),
    )
    if point.has_pilots and error_db is not None:
        raise ValueError("pilots and estimation_error_db are both set: give one of them")
    _check_point(point, study["metrics"], "your own" if has_own_code(objective) else named.name)
    return point


def _check_point(point: Point, metrics: Sequence[MetricEntry], objective: str) -> None:
    num_rows = point.source.num_rows
    is_coupled = bool(point.coupling) or any(x.pipeline.hardware for x in point.methods.values())
    for each in (point.objective, *(compared.objective for compared in point.methods.values())):
        each.at_noise(1).check(num_rows)
        check_precoder(LinkSettings.precoder, point.direction, each)
    for name, metric in chosen(metrics).items():
        if needed := metric.lacks(System(objective, num_rows, is_coupled)):
            raise ValueError(f"the metric {name!r} needs {needed}: change that, or leave it out")
    if isinstance(point.source, Scenario):
        warn_if_misread(objective, point.rows_of_users)


def check_streams(point: Point, link: LinkSettings) -> None:
    """Refuse, or warn of, more streams than the channel of some method can carry."""
    check_precoder(link.precoder, point.direction, point.objective)
    num_rows, rank = point.source.num_rows, point.source.num_bs_ant
    ports, limit = min(m.num_active for m in point.methods.values()), f"num_bs_ant={rank}"
    if ports < rank and not has_direct_link(point.source):
        rank, limit = ports, f"num_active={ports} with no direct link"
    if num_rows > 1 and link.down_to is not None:
        raise ValueError(
            f"down_to needs one user with one antenna, since the errors of {num_rows} streams "
            "depend on more than one SNR: leave it out, and raise max_blocks"
        )
    if link.down_to and any(isinstance(each.pilots, Chooser) for each in point.methods.values()):
        raise ValueError(
            "down_to steers the fading in small steps, which statistics, readings and beams do "
            "not follow: leave it out, and raise max_blocks"
        )
    has_amplifiers = any(each.pipeline.amplifiers for each in point.methods.values())
    if link.down_to and (has_amplifiers or any(getattr(point.source, "groups", ()))):
        raise ValueError("down_to is for one surface that adds no noise: raise max_blocks instead")
    if num_rows <= rank or link.precoder == "objective":
        return
    fault = f"{limit} cannot keep {num_rows} streams apart"
    if link.precoder == "zf":
        raise ValueError(f"{fault} by precoder='zf': give fewer rows, or another precoder")
    other_fix = ", or precoder='objective'" * (point.direction == "downlink")
    _checks.warn(f"{fault}, so the error rate has a floor: give fewer rows{other_fix}")


def _surface(source: Source) -> Surface | None:
    return source.surface if isinstance(source, Scenario) else None


def _source(study: Table, values: Table) -> Source:
    stored: Stored | None = study["channels"]
    if stored is None:
        return varied(study["scenario"] or Scenario(), values)
    keep = _checks.flag("direct_link", values.get("direct_link", True))
    return stored if keep else stored.without_direct()


def _methods(
    study: Table, values: Table, source: Source, default: ComparedMethod
) -> dict[str, ComparedMethod]:
    has_direct = has_direct_link(source)
    methods = {}
    for label, entry in study["methods"].items():
        own = own_settings(entry)
        knows = _checks.flag("knows_coupling", {**study, **values, **own}["knows_coupling"])
        table = pilot_table(study["pilots"], values, own.get("pilots"))
        is_estimate = table is not None and table["estimator"] in ("ls", "lmmse")
        start = default if knows and not is_estimate else default._replace(coupling=None)
        if (key := "phase_noise_deg") in own:
            shared = replace(start.shared, phase_noise_deg=STUDY[key].checked(key, own[key]))
            start = start._replace(shared=shared)
        compared = resolved(entry, values, start, study["seed"], _surface(source))
        if knows and default.coupling and is_estimate and compared.method is not None:
            raise ValueError(
                "pilots measure only the product of the two hops, to which no method can apply "
                "the coupling: set knows_coupling=False"
            )
        if compared.method is None and not has_direct:
            continue
        compared = compared._replace(
            num_active=check_num_active(compared.num_active, source.num_ports)
        )
        pilots = None if table is None else pilots_of(table, compared, source)
        methods[label] = compared = compared._replace(pilots=pilots)
        if compared.method is not None:
            given = {**study, **values, **own}
            hardware = hardware_of(given["hardware"], source, default.no)
            ports = {
                "hardware": hardware,
                **groups_of(given["groups"], source, compared.num_active),
            }
            methods[label] = compared._replace(ports=ports)
            _check_hardware(methods[label], default.objective, source.num_rows)
    if not methods:
        raise ValueError("methods holds only 'no_surface', and there is no direct link: add 'ao'")
    return methods


def _check_hardware(compared: ComparedMethod, objective: Objective, num_rows: int) -> None:
    """Refuse now what the method could only refuse once the study runs."""
    pipeline = compared.pipeline
    if pipeline.hardware is not None and compared.method is not None:
        check_hardware(pipeline.hardware, compared.method, compared.objective, False)
        pipeline.hardware.check(num_rows, compared.num_active)
    if pipeline.amplifiers and compared.objective != objective:
        raise ValueError("amplifiers are tuned with the precoder: give them the study's objective")


def _reference(wanted: str | None, methods: Mapping[str, ComparedMethod]) -> str:
    if wanted is not None and wanted in methods:
        return wanted
    bare = [label for label, compared in methods.items() if compared.method is None]
    return (bare or list(methods))[-1]
