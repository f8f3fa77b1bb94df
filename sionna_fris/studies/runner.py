"""Running a study from start to end: its stages, what its user must be told, and its figures."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from sionna_fris import _checks
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import SWEPT, LinkSettings
from sionna_fris.files.limits import PathLike, as_path
from sionna_fris.link.search import takes_noise
from sionna_fris.model.transmission import can_interleave, warn_if_not_interleaved
from sionna_fris.objectives.power import Power
from sionna_fris.plots.curves import FORMATS, save_curves
from sionna_fris.plots.quantity import CURVE, ENDS, Quantity, Row
from sionna_fris.studies.deep.stage import DeepStage
from sionna_fris.studies.definition.link_study import LinkStudy
from sionna_fris.studies.definition.plan import ComparedMethod, Point, StudyPlan
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.draws import reference_gain
from sionna_fris.studies.flat_link import check_link, send_blocks
from sionna_fris.studies.folder import Folder, read_record
from sionna_fris.studies.metrics import METRICS, Metric, chosen, columns_of_users, is_proved
from sionna_fris.studies.record import AnyStudy
from sionna_fris.studies.running import Mapper, StudyRun, mapper
from sionna_fris.studies.sending import LinkStage
from sionna_fris.studies.solving import PointResults, check_own_code, lay_out, rows_of, solve_points

_DROWNED = 1e-3  # A reference gain that the arrays of few systems make up for.
_FAINT = 0.05  # A mean received SNR that carries 0.07 bit/s/Hz at most.
_OF_LINKS = chosen(["ber", "bler"])
_AXIS_LABELS = SWEPT | {
    "num_users": "Users",
    "num_ue_ant": "Antennas of a user",
    "num_bs_ant": "Base station antennas",
    "side": "Ports along a side",
    "aperture": "Aperture (wavelengths)",
    "spacing": "Spacing of the ports (wavelengths)",
    "ebno_db": "$E_b/N_0$ (dB)",
}


class Tables(NamedTuple):
    """The rows of ``results.csv`` and of ``estimate.csv``, and what their reader must be told."""

    results: list[Row]
    estimate: list[Row]
    notes: list[str]


def run_study(
    study: Study | LinkStudy,
    out: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> list[Row]:
    """Run `study`, or resume it, and write ``results.csv``, figures and a record into `out`.

    The results are the same, byte for byte, however often the run was stopped and whatever the
    number of workers. A study that only adds to the folder's (methods, swept values, Eb/N0 points,
    realisations, blocks or ``down_to``) continues it. With ``down_to`` in the study's `link`,
    ``estimate.csv`` is written too. Measuring BER or BLER in this process sets
    ``sionna.phy.config.seed``.

    Args:
        study: A `Study` or a `LinkStudy`.
        out: The folder, which is made if need be.
        workers: Run on this many Dask worker processes of this machine.
        scheduler: Run on the Dask cluster at this address. Its workers need no access to `out`.
        progress: Whether to show progress on standard error.

    Returns:
        The rows of ``results.csv``, each a dict by column, with None for an empty cell. Rates
        are in bit/s/Hz, and ``_low`` and ``_high`` end the names of a 95% confidence interval.

    Raises:
        ValueError: If `out` holds a different study, or another run is using it.

    Example:
        Two ports of unit gain, turned to add up, give a power gain of 4 and so log2(1 + 4):

        >>> channels = fris.Channels(np.ones((2, 1)), np.array([[1, 1j], [-1, 1]]))
        >>> study = fris.Study(channels=channels, methods=["ao"], num_active=2, metrics=["rate"])
        >>> (row,) = run_study(study, "example", progress=False)
        >>> row["method"], round(row["rate"], 3), row["realizations"]
        ('ao', 2.322, 2)
    """
    return run_to_tables(study, out, workers, scheduler, progress).results


def run_to_tables(
    study: AnyStudy,
    out: PathLike,
    workers: int | None,
    scheduler: str | None,
    progress: bool = True,
) -> Tables:
    """Do as `run_study` does, and return both tables."""
    if not isinstance(study, LinkStudy):
        _checks.instance("study", study, Study, "load_study(path)")
        if drowned := drowned_by_default(plan_of(study)):
            _checks.warn(drowned)
    path = as_path("out", out)
    with mapper(workers, scheduler) as compute, tabulated(study, path, compute, progress) as tables:
        for note in tables.notes:
            _checks.warn(note)
        save_figures(study, path, tables.results, tables.estimate)
    return tables


def folder_of(study: AnyStudy, path: Path) -> Folder:
    """Return `path` as the folder of `study`."""
    metrics = _OF_LINKS if isinstance(study, LinkStudy) else plan_of(study).metrics
    stems = (stem for name, metric in metrics.items() for stem in metric.figures(name))
    return Folder(path, study, [f"{stem}.{suffix}" for stem in stems for suffix in FORMATS])


@contextmanager
def tabulated(study: AnyStudy, path: Path, compute: Mapper, progress: bool) -> Iterator[Tables]:
    """Write the tables in `path`, and yield them while the folder is still held."""
    if isinstance(study, LinkStudy):
        with (folder := folder_of(study, path)).claimed():
            run = StudyRun(folder, compute, ["sending"], progress)
            links = LinkStage(run, study)
            with run.table("results", links.rows) as rows:
                links.measure()
            yield Tables(rows, [], [])
        return
    begun, stages = _as_begun(study, path), ["solving"]
    folder = folder_of(begun, path)
    if (link := plan_of(begun).link) is not None:
        stages += ["sending"] + ["estimating"] * (link.down_to is not None)
        if not folder.check():
            list(compute([(None, partial(check_link, link))]))
        _warn_of_interleaver(link, path, is_inherited=begun is not study)
    with folder.claimed():
        yield _solve_and_send(StudyRun(folder, compute, stages, progress), begun)


def _solve_and_send(run: StudyRun, study: Study) -> Tables:
    plan = plan_of(study)
    _note_changes(run.folder, plan)
    results = lay_out(run.folder, study)
    check_own_code(run, plan, results)
    with run.table("results", partial(rows_of, results)) as rows:
        solve_points(run, results)
        if plan.link is not None:
            send_blocks(run, results, plan.link)
    notes = [*_notes(plan, rows), *_faint_rates(plan, results)]
    if plan.link is None or plan.link.down_to is None:
        return Tables(rows, [], notes)
    deep = DeepStage(run, results, plan.link, plan.link.down_to)
    with run.table("estimate", deep.rows) as estimate:
        deep.measure()
    return Tables(rows, estimate, notes + deep.notes)


def _as_begun(study: Study, path: Path) -> Study:
    """Return `study`, with no bit interleaver if it leaves that open and `path` was begun so."""
    if plan_of(study).link is None or "interleave" in study.link:
        return study
    recorded = read_record(path).study or {}
    if (recorded.get("link") or {}).get("interleave", True):
        return study
    return dataclasses.replace(study, link={**study.link, "interleave": False})


def _warn_of_interleaver(link: LinkSettings, path: Path, is_inherited: bool) -> None:
    bits = link.num_bits_per_symbol
    if link.coded and link.interleave:
        warn_if_not_interleaved(bits, link.n)
    elif link.coded and is_inherited and bits > 2 and can_interleave(bits, link.n):
        _checks.warn(
            f"{path} was begun without the 5G bit interleaver, and is finished without it: "
            "choose another folder to get the error rates of 5G"
        )


def _has_rate(point: Point, compared: ComparedMethod) -> bool:
    return not (isinstance(point.objective, Power) and isinstance(compared.objective, Power))


def _has_other_pilots(point: Point, compared: ComparedMethod) -> bool:
    """Whether the patterns are now spread evenly, or unmeasured ports no longer offered."""
    if compared.pilots is None or compared.method is None:
        return False
    measured = compared.pilots.known_ports(point.source.num_ports)
    return bool(measured.sum() % compared.num_active or not measured.all())


# The first version with the change, what changed, and whether that touches a method at a point.
_CHANGES: list[tuple[int, str, Callable[[Point, ComparedMethod], bool]]] = [
    (3, "the search and precoders for rates", _has_rate),
    (3, "the coupling", lambda point, compared: bool(point.coupling and compared.method)),
    (3, "the pilots", _has_other_pilots),
]


def _note_changes(folder: Folder, plan: StudyPlan) -> None:
    """Tell the user, and `folder`, of methods whose numbers have changed since it was begun."""
    changes = folder.changes
    for label, (since, what, touches) in itertools.product(plan.labels, _CHANGES):
        points = (point for point in plan.points if label in point.methods)
        if since > folder.record.begun and any(touches(p, p.methods[label]) for p in points):
            changes.setdefault(label, []).append(what)
    if causes := dict.fromkeys(itertools.chain(*changes.values())):
        _checks.warn(
            f"{folder.path} was begun with other package versions, and changes to "
            f"{', '.join(causes)} have since changed the numbers of {', '.join(changes)}. "
            "Its chunks are kept, and this release computes only what is missing: choose "
            "another folder for the numbers of this release alone"
        )


def drowned_by_default(plan: StudyPlan) -> str | None:
    """Return a warning if the surface is chosen for, or learnt in, noise far above the signal."""
    point = plan.points[0]
    has_weak_pilots = "pilot_snr_db" not in plan.sweep and any(
        getattr(compared.pilots, "no", 0) in (None, 1) for compared in point.methods.values()
    )
    is_default = "snr_db" not in plan.sweep and point.snrs_db == (0,)
    if not is_default or not (takes_noise(point.objective) or has_weak_pilots):
        return None
    if not 0 < (gain := reference_gain(point.source)) < _DROWNED:
        return None
    loss_db = -10 * math.log10(gain)
    return (
        f"snr_db=0 is the power sent over the noise, and these channels lose {loss_db:.0f} dB, "
        f"so the methods work far below the noise: give snr_db={loss_db + 10:.0f} for about "
        "10 dB at a receiver"
    )


def _notes(plan: StudyPlan, rows: list[Row]) -> Iterator[str]:
    """Yield what a reader of `rows` must be told."""
    for label in plan.labels:
        points = [point for point in plan.points if label in point.methods]
        if len(points) < len(plan.points):
            others = sorted({point.reference for point in plan.points} - {label})
            yield (
                f"{label} is left out where there is no direct link, since it has no signal; "
                f"gains there are relative to {' or '.join(others)}"
            )
        if points and all(point.data_share(label) == 0 for point in points):
            yield (
                f"the pilots of {label} fill the coherence block, so its rate is 0: "
                "measure fewer ports, or raise coherence_block"
            )
    if not all(map(is_proved, rows)):
        share = min(row["optimum_certified_share"] for row in rows)
        yield (
            f"the optimum was certified for as few as {share:.1%} of the realisations, so "
            "optimality is only a lower bound there: raise optimum_max_nodes"
        )


def _faint_rates(plan: StudyPlan, results: list[PointResults]) -> Iterator[str]:
    """Yield a note if there are rates, and no method at any point receives much but noise."""
    pairs = [(x["gain"].mean, max(e.point.snrs_db)) for e in results for x in e.moments.values()]
    gain, snr_db = max(pairs, key=lambda pair: pair[0] * 10 ** (pair[1] / 10))
    has_rates = any(METRICS[name].follows_snr for name in METRICS.keys() & plan.metrics)
    has_rates &= not has_own_code(plan.points[0].objective)
    if has_rates and 0 < gain * 10 ** (snr_db / 10) < _FAINT and not drowned_by_default(plan):
        loss_db = -10 * math.log10(gain)
        yield (
            f"snr_db={snr_db:g} is the power sent over the noise, and the best method loses "
            f"{loss_db:.0f} dB, so all rates are near 0: give snr_db={loss_db + 10:.0f} for about "
            f"10 dB at the receiver, which is {loss_db + 10 - snr_db:.0f} dB more power"
        )


def save_figures(study: AnyStudy, out: Path, rows: list[Row], estimate: list[Row]) -> None:
    """Draw each metric of `study`, from the rows of its two tables."""
    if isinstance(study, LinkStudy):
        first, *others = study.sweep or [""]
        form = "{1}" if isinstance(study.sweep.get(first), Mapping) else "{0} = {1}"
        rows = [row | {CURVE: form.format(first, row[first]) if first else "link"} for row in rows]
        labels = list(dict.fromkeys(row[CURVE] for row in rows))
        for name, metric in _OF_LINKS.items():
            _save(out / name, metric, rows, labels, others, estimate)
        return
    plan = plan_of(study)
    is_net = any(point.coherence_symbols < math.inf for point in plan.points)
    for name, metric in plan.metrics.items():
        label = metric.axis.label
        if name == "rate" and has_own_code(study.objective):
            label = "Mean objective"
        if is_net and metric.follows_snr and name in METRICS:
            label = label.replace("Mean", "Mean net")
        metric = dataclasses.replace(metric, axis=metric.axis._replace(label=label))
        has_snr = metric.follows_snr or plan.solves_each_snr
        keys = [key for key in plan.sweep if key != "snr_db" or has_snr]
        _save(out / name, metric, rows, plan.labels, keys, estimate)


def _save(
    stem: Path, metric: Metric, rows: list[Row], labels: list[str], keys: list[str], deep: list[Row]
) -> None:
    """Draw `metric` over Eb/N0 or the first of the columns `keys`, in a panel for the others."""
    x, *split = ["ebno_db", *keys] if metric.needs_link else keys or ["method"]
    over = Quantity(x, _AXIS_LABELS.get(x, x))
    if metric.is_per_user:
        rows, split = _by_user(metric.axis.column, rows), [*split, "user"]
    for name, y in metric.figures(stem.name).items():
        estimate = deep if deep and y.column in deep[0] else []
        save_curves(stem.with_name(name), rows, over, y, labels, split, estimate)


def _by_user(name: str, rows: list[Row]) -> list[Row]:
    """Return a row for each user, whose columns ``name_0``, ``name_1``, ... are now `name`."""
    return [
        row | {name + end: row[column + end] for end in ENDS} | {"user": user}
        for user, column in enumerate(columns_of_users(name, rows[0]))
        for row in rows
        if row[column] is not None
    ]
