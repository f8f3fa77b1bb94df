"""The studies of the ready-made OFDM links, made from the arguments of a flat `Study`."""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, replace

from sionna_fris import _checks
from sionna_fris._settings import (
    CHANNEL_KEYS,
    LINK_DEFAULTS,
    OFDM,
    POWER_KEYS,
    SENDING_KEYS,
    OFDMSettings,
    Table,
)
from sionna_fris.link.pipeline import Pipeline
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.transmission import check_bits_per_symbol
from sionna_fris.objectives.sum_rate import SumRate
from sionna_fris.studies.definition.checks import check_keys, check_size, distinct_list
from sionna_fris.studies.definition.link_study import LinkStudy
from sionna_fris.studies.definition.methods import ComparedMethod
from sionna_fris.studies.definition.plan import Source
from sionna_fris.studies.definition.study import Study, plan_of
from sionna_fris.studies.definition.system import SCENARIO_KEYS, SURFACE_KEYS, varied

_OF_SCENARIO = (*SURFACE_KEYS, "direct_link")
_FLAT_ONLY = {
    *("snr_db", *POWER_KEYS, "coherence_block", "direction", "metrics", "reference"),
    *("num_realizations", "chunk_size", "outage_rate", "optimum_max_nodes"),
    *set(SCENARIO_KEYS).difference(_OF_SCENARIO, OFDM),
}
_NOT_FOR = {
    "ofdm": ("mcs_index", "num_layers"),
    "pusch": ("num_bits_per_symbol", "code_rate"),
    "stored channels": (*CHANNEL_KEYS, "num_subcarriers", "num_bs_ant", "num_users"),
    **dict.fromkeys(("cdl", "tdl"), ("ris_distance",)),
    **dict.fromkeys(("umi", "uma", "rma"), ("profiles", *(k for k in OFDM if "spread" in k))),
}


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


def surface_scenario(name: str, table: object) -> Scenario:
    """Return the scenario whose surface `table` describes. The rest is Sionna's to model."""
    for key in sorted(OFDM.keys() & table.keys()) if isinstance(table, Mapping) else ():
        flag = f"--{key.replace('_', '-')}"
        raise ValueError(f"{key} in {name} is for the flat link: give {flag}, or {key} in [link]")
    return varied(Scenario(), check_keys(f"{name}, with this link,", table, _OF_SCENARIO))


def source_in(fields: Table) -> Source:
    """Return the stored channels or the scenario among a study's `fields`."""
    source: Source = fields.get("channels") or fields.get("scenario") or Scenario()
    return source


def ofdm_study(kind: str, fields: Table) -> LinkStudy:
    """Return the study of the link `kind`. Its `fields` mean what they do in a `Study`."""
    fields, source = {"objective": "sum_rate", **fields}, source_in(fields)
    link = check_keys(f"the {kind} link", fields.pop("link"), [*OFDM, *SENDING_KEYS])
    _checks.instance("sweep", sweep := fields.pop("sweep", {}), Mapping, "{'speed': [0, 10]}")
    sweep = {key: distinct_list(f"sweep.{key}", values) for key, values in sweep.items()}
    check_size(sweep)
    for key in sorted(_FLAT_ONLY & {*fields, *sweep}):
        raise ValueError(f"{key} has no effect on the {kind} link, only on the flat: remove it")

    own = {key: values for key, values in sweep.items() if key in OFDM}
    others, curves = {key: sweep[key] for key in sweep if key not in own}, {}
    for values in itertools.product(*own.values()):
        swept = dict(zip(own, values, strict=True))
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
        _MakeLink(_settings(kind, link), fields, curves),
        sweep={"method": {label: (label, flat.methods[label]) for label in labels}, **sweep},
        seed=flat.seed,
        **{key: x for key, x in (LINK_DEFAULTS[kind] | link).items() if key in SENDING_KEYS},
    )


def _key(label: str, swept: Table) -> str:
    return repr((label, sorted(swept.items())))


def _settings(kind: str, given: Table) -> OFDMSettings:
    table = LINK_DEFAULTS[kind] | given
    return OFDMSettings(kind, **{key: value for key, value in table.items() if key in OFDM})


def _fitted(kind: str, given: Table, source: Source) -> OFDMSettings:
    """Return the settings of a link, with the defaults that suit its channel."""
    link = _settings(kind, given)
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
    _check(link)
    return link


def _check(link: OFDMSettings) -> None:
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
