"""What a study of any link is."""

import inspect
import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris._settings import SendingSettings, Table, check_fields
from sionna_fris.studies.definition.checks import check_size, distinct_list, ebno_points
from sionna_fris.studies.statistics import ErrorCounts, error_columns

AT_TARGET = "ebno_db_at_target"
_COLUMNS = {
    *error_columns([ErrorCounts(1)]),
    *(AT_TARGET + end for end in ("", "_low", "_high")),
    *("ebno_db", "target_bler", "format_version"),
}


@dataclass(frozen=True, eq=False)
class LinkStudy(SendingSettings):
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
    ebno_db: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_fields(self)
        if not callable(self.make_link):
            raise TypeError(
                f"make_link={_checks.brief(self.make_link)} is not valid: give a function that "
                "returns link(batch_size, ebno_db)"
            )
        _checks.instance("sweep", self.sweep, Mapping, "{'speed': [0, 10]}")
        sweep = {name: _values(name, given) for name, given in self.sweep.items()}
        check_size(sweep)
        if fault := binding_fault(self.make_link, sweep):
            raise TypeError(
                f"make_link cannot be called with the names in sweep, {list(sweep)} ({fault}): "
                "give a function that takes just those, and returns link(batch_size, ebno_db)"
            )
        vars(self).update(sweep=sweep, ebno_db=ebno_points(self.ebno_db))


class LinkPoint(NamedTuple):
    """One combination of swept values: its `labels` in the table, and `make_link`'s `keywords`."""

    labels: Table
    keywords: Table

    def __str__(self) -> str:
        where = ", ".join(f"{name}={label!r}" for name, label in self.labels.items())
        return f"the link at {where}" if where else "the link"


def labelled_values(study: LinkStudy) -> dict[str, list[tuple[object, object]]]:
    """Return, for each swept name, the label and the value of each of its values."""
    return {
        name: list(given.items()) if isinstance(given, Mapping) else [(x, x) for x in given]
        for name, given in study.sweep.items()
    }


def link_points(study: LinkStudy) -> Iterator[LinkPoint]:
    """Yield each combination of the swept values."""
    for pairs in itertools.product(*labelled_values(study).values()):
        labels = {name: label for name, (label, _) in zip(study.sweep, pairs, strict=True)}
        yield LinkPoint(labels, {name: x for name, (_, x) in zip(study.sweep, pairs, strict=True)})


def binding_fault(function: Callable[..., object], names: Mapping[str, object]) -> str | None:
    """Return why `function` cannot be called with just these keywords, if its signature says."""
    try:
        inspect.signature(function).bind(**names)
    except TypeError as error:
        return str(error)
    except ValueError:  # It has no signature to read.
        pass
    return None


def _values(name: str, given: object) -> list[object] | dict[object, object]:
    if name in _COLUMNS:
        raise ValueError(
            f"sweep has the name {name!r}, which is a column of the results: rename it"
        )
    labels = distinct_list(f"sweep.{name}", list(given) if isinstance(given, Mapping) else given)
    for label in labels:
        if not _is_plain(label):
            raise TypeError(
                f"sweep.{name} holds {_checks.brief(label)}, which has no name in a table: give a "
                "dict from label to value, as in {'mine': value}"
            )
    if len(set(map(str, labels))) < len(labels):
        raise ValueError(f"sweep.{name} holds values that read alike: give a dict with labels")
    return dict(zip(labels, given.values(), strict=True)) if isinstance(given, Mapping) else labels


def _is_plain(value: object) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | numbers.Real | np.bool_)
