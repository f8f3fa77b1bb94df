"""Studies of any link, and those of the ready-made OFDM links."""

import inspect
import itertools
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace

import numpy as np

from sionna_fris import _checks, _settings
from sionna_fris._encoding import check_keys
from sionna_fris._settings import LINK_DEFAULTS, OFDM, SENDING_KEYS, OFDMSettings, Table, picked
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import check_bits_per_symbol
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.studies.definition.plan import ComparedMethod, Source
from sionna_fris.studies.definition.study import Study, combinations, plan_of, swept_lists
from sionna_fris.studies.definition.system import KEYS_OF_ANY_LINK, SCENARIO_KEYS
from sionna_fris.studies.statistics import ErrorCounts, error_columns

AT_TARGET = "ebno_db_at_target"
_COLUMNS = {
    *error_columns([ErrorCounts(1)]),
    *(AT_TARGET + end for end in ("", "_low", "_high")),
    *("ebno_db", "target_bler", "format_version"),
}
_FLAT_ONLY = {
    *("snr_db", *_settings.POWER_KEYS, "coherence_block", "direction", "metrics", "reference"),
    *("num_realizations", "chunk_size", "outage_rate", "optimum_max_nodes"),
    *set(SCENARIO_KEYS).difference(KEYS_OF_ANY_LINK, OFDM),
}
_NOT_FOR = {
    "ofdm": ("mcs_index", "num_layers"),
    "pusch": ("num_bits_per_symbol", "code_rate"),
    "stored channels": (*_settings.CHANNEL_KEYS, "num_subcarriers", "num_bs_ant", "num_users"),
    **dict.fromkeys(("cdl", "tdl"), ("ris_distance",)),
    **dict.fromkeys(("umi", "uma", "rma"), ("profiles", *(k for k in OFDM if "spread" in k))),
}


@dataclass(frozen=True, eq=False)
class LinkStudy(_settings.SendingSettings):
    r"""The bit and block error rates of any link, over a sweep. `run_study` runs it.

    A link is called as Sionna's ``sim_ber`` calls it: ``link(batch_size, ebno_db)`` returns the
    bits sent and the bits decided, both [batch_size, ..., k]. The last axis is a block. Sionna is
    seeded before each call, alike for all swept values and Eb/N0 points.

    Args:
        make_link: Returns the link, given one value for each name in `sweep` as a keyword.
        sweep: For each name, a list of numbers or words, or a dict from label to any value. Every
            combination is run. The first name tells the curves apart, and the others the panels.
        ebno_db: The points of every curve. None lets the run find each curve's waterfall.
        batch_size: The examples in one call, each with a channel of its own.
        max_blocks: A point stops after this many examples, that is, blocks in each stream.
        target_block_errors: Or after the call in which all streams together reach this many.
        target_bler: The BLER for which the Eb/N0 is reported, with its interval.
        soft_estimates: Whether the link returns logits in place of decided bits.
        seed: For everything random.

    Example:
        >>> def make_link(num_active):
        ...     optimizer = fris.FRISOptimizer(fris.Codebook.uniform(4), num_active)
        ...     return fris.FRISLink(fris.FRISChannel(fris.Scenario()), optimizer)
        >>> LinkStudy(make_link, sweep={"num_active": [4, 8]}, ebno_db=[-9, -12]).ebno_db
        (-12.0, -9.0)
    """

    make_link: Callable[..., Callable[..., object]]
    _: KW_ONLY
    sweep: Mapping[str, Sequence[object] | Mapping[str, object]] = field(default_factory=dict)
    ebno_db: Sequence[float] | None = _settings.setting(None, _settings.Kind.POINTS)

    def __post_init__(self) -> None:
        _settings.check_fields(self)
        if not callable(self.make_link):
            raise TypeError(
                f"make_link={_checks.brief(self.make_link)} is not valid: give a function that "
                "returns link(batch_size, ebno_db)"
            )
        sweep = _labelled_sweep(self.sweep)
        if fault := binding_fault(self.make_link, sweep):
            raise TypeError(
                f"make_link cannot be called with the names in sweep, {list(sweep)} ({fault}): "
                "give a function that takes just those, and returns link(batch_size, ebno_db)"
            )
        vars(self)["sweep"] = sweep


def labelled_values(study: LinkStudy) -> dict[str, list[tuple[object, object]]]:
    """Return, for each swept name, the label and the value of each of its values."""
    return {
        name: list(given.items()) if isinstance(given, Mapping) else [(x, x) for x in given]
        for name, given in study.sweep.items()
    }


def binding_fault(function: Callable[..., object], names: Mapping[str, object]) -> str | None:
    """Return why `function` cannot be called with just these keywords, if its signature says."""
    try:
        inspect.signature(function).bind(**names)
    except TypeError as error:
        return str(error)
    except ValueError:  # It has no signature to read.
        pass
    return None


def _labelled_sweep(sweep: Mapping[str, object]) -> Table:
    """Return `sweep`, with a checked list or dict for each name."""
    _checks.instance("sweep", sweep, Mapping, "{'speed': [0, 10]}")
    lists = {name: list(x) if isinstance(x, Mapping) else x for name, x in sweep.items()}
    checked: Table = swept_lists(lists)
    for name, labels in checked.items():
        if name in _COLUMNS:
            raise ValueError(f"sweep has the name {name!r}, which is a column too: rename it")
        for label in itertools.filterfalse(_is_plain, labels):
            raise TypeError(
                f"sweep.{name} holds {_checks.brief(label)}, which has no name in a table: give a "
                "dict from label to value, as in {'mine': value}"
            )
        if len(set(map(str, labels))) < len(labels):
            raise ValueError(f"sweep.{name} holds values that read alike: give a dict with labels")
        if isinstance(given := sweep[name], Mapping):
            checked[name] = dict(zip(labels, given.values(), strict=True))
    return checked


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | numbers.Real | np.bool_)


@dataclass(frozen=True)
class _MakeLink:
    """The `make_link` of a study. The folder records its fields, from which `curves` follow."""

    settings: OFDMSettings
    surface: Table
    curves: InitVar[dict[str, tuple[OFDMSettings, Source, Pipeline, float]]]

    def __post_init__(self, curves: object) -> None:
        vars(self)["_curves"] = curves

    def __call__(self, method: tuple[str, object], **swept: object) -> Callable[..., object]:
        from sionna_fris.layers.wideband.ready_made import ReadyMadeLink

        return ReadyMadeLink(*vars(self)["_curves"][_key(method[0], swept)])


def source_in(fields: Table) -> Source:
    """Return the stored channels or the scenario among a study's `fields`."""
    return fields.get("channels") or fields.get("scenario") or Scenario()


def ofdm_study(kind: str, fields: Table) -> LinkStudy:
    """Return the study of the link `kind`. Its `fields` mean what they do in a `Study`."""
    fields, source = {"objective": "sum_rate", **fields}, source_in(fields)
    link = check_keys(f"the {kind} link", fields.pop("link"), [*OFDM, *SENDING_KEYS])
    with_defaults = LINK_DEFAULTS[kind] | link
    _checks.instance("sweep", fields.setdefault("sweep", {}), Mapping, "{'speed': [0, 10]}")
    sweep: Table = swept_lists(fields.pop("sweep"))
    for key in sorted(_FLAT_ONLY & {*fields, *sweep}):
        raise ValueError(f"{key} has no effect on the {kind} link, only on the flat: remove it")

    others, curves = {key: sweep[key] for key in sweep if key not in OFDM}, {}
    for swept in combinations(picked(sweep, OFDM)):
        settings = _fitted(kind, link | swept, source)
        told: Table = {"metrics": ["gain"], "direction": settings.direction, "sweep": others}
        if isinstance(source, Scenario):
            rows = settings.num_streams // settings.num_users
            told["scenario"] = replace(source, num_users=settings.num_users, num_ue_ant=rows)
        flat = Study(**fields | told)
        points = plan_of(flat).points
        # Where the direct link is blocked, there is no curve without a surface.
        labels = [label for label in flat.methods if all(label in p.methods for p in points)]
        for point, label in itertools.product(points, labels):
            curve = settings, point.source, _pipeline(point.methods[label]), point.csi_delay
            if len(getattr(curve[2].hardware, "behind", ())) == point.source.num_rows:
                raise ValueError(f"give behind: some of the {kind} link's rows, but not all")
            curves[_key(label, swept | point.values)] = curve

    for key, given in sweep.items():
        if any(isinstance(value, Mapping) for value in given):
            sweep[key] = {str(value): value for value in given}
    fields.pop("methods", None)
    return LinkStudy(
        _MakeLink(OFDMSettings(kind, **picked(with_defaults, OFDM)), fields, curves),
        sweep={"method": {label: (label, flat.methods[label]) for label in labels}, **sweep},
        seed=flat.seed,
        **picked(with_defaults, SENDING_KEYS),
    )


def _key(label: str, swept: Table) -> str:
    return repr((label, sorted(swept.items())))


def _fitted(kind: str, given: Table, source: Source) -> OFDMSettings:
    """Return the settings of a link, with the defaults that suit its channel."""
    link = OFDMSettings(kind, **picked(LINK_DEFAULTS[kind] | given, OFDM))
    model = link.channel_model if isinstance(source, Scenario) else "stored channels"
    for owner in kind, model:
        for key in sorted(given.keys() & _NOT_FOR[owner]):
            raise ValueError(f"{key} has no effect with {owner}: remove it")
    if not isinstance(source, Scenario):
        each, size = given.get("num_ue_ant", 1), (1, *source.batch_shape)[-1]
        link = replace(link, num_subcarriers=size, num_bs_ant=source.num_bs_ant, num_ue_ant=each)
        link = replace(link, num_users=source.num_rows // each or 1)
        if source.num_rows % each:
            raise ValueError(f"num_ue_ant={each} is not valid: give a divisor of {source.num_rows}")
    elif model in ("cdl", "tdl"):
        if given.get("num_users", 1) != 1:
            raise ValueError(f"Sionna's {model} has one user: give channel_model='umi' for more")
        link = replace(link, num_users=1)
    if link.num_ue_ant == 1 and "num_layers" not in given:
        link = replace(link, num_layers=1)
    _check_grid(link)
    return link


def _check_grid(link: OFDMSettings) -> None:
    check_bits_per_symbol(link.num_bits_per_symbol)
    if not re.fullmatch("[a-e]{3}", str(link.profiles), re.IGNORECASE):
        raise ValueError(f"profiles={link.profiles!r} is not valid: give three letters, as in bac")
    size, count = link.num_subcarriers, link.num_streams
    if link.num_bs_ant < count:
        raise ValueError(f"num_bs_ant={link.num_bs_ant} cannot serve {count} streams: give {count}")
    if size < (least := max(12, 2 * count)) or (link.kind == "pusch" and size % 12):
        raise ValueError(
            f"num_subcarriers={size}, which is the last batch axis of any stored channels, makes "
            f"no grid: give {least} or more, and for pusch whole resource blocks of 12"
        )


def _pipeline(compared: ComparedMethod) -> Pipeline:
    if type(compared.objective) is SumRate:  # Both links give all streams the same power.
        compared = compared._replace(objective=replace(compared.objective, equal_power=True))
    pipeline = compared.at_link_noise()
    if pipeline.amplifiers:
        raise ValueError("this link's receiver knows no noise of amplifiers: use the flat link")
    if any(getattr(step, "scenario", None) for step in pipeline.knowledge):
        raise ValueError("'lmmse' and 'beams' need the flat link's scenario: give pilots='ls'")
    return pipeline
