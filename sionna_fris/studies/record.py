"""What makes two studies the same, as JSON holds it, and how a record's study differs."""

import dataclasses
import hashlib
import json
import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sionna_fris._encoding import Encoder, fields_of, is_ours
from sionna_fris._settings import DEEP_KEYS, LinkSettings, Table, decibels, picked
from sionna_fris.hardware.coupling import Coupling
from sionna_fris.model.scenario import Scenario
from sionna_fris.solvers.registry import METHODS, name_of
from sionna_fris.studies.definition.link_study import LinkStudy, labelled_values
from sionna_fris.studies.definition.methods import entry_of
from sionna_fris.studies.definition.plan import NO_SURFACE
from sionna_fris.studies.definition.study import Study, plan_of

AnyStudy = Study | LinkStudy
_Path = tuple[str, ...]  # The keys that lead to a setting.
OWN_CODE = "own_code"
_UNSET = object()
_LONGEST, _MOST_NAMED = 80, 4
_PIECE = 2**20


class Fields(Table):
    """The `fields` of `settings`, as JSON holds them. `implied` is what the study gave to it."""

    def __init__(self, fields: Table, settings: Any, implied: Table) -> None:
        super().__init__(fields)
        self._settings, self._implied = settings, implied

    def added_since(self, names: Collection[str]) -> Table:
        """Return the fields that a record with `names` lacks, as those alone would set them."""
        fields = dataclasses.fields(settings := self._settings)
        known = self._implied | picked(fields_of(settings), names)
        try:
            earlier = type(settings)(**picked(known, [f.name for f in fields if f.init]))
        except (TypeError, ValueError):  # What was given needs a later field, so that one differs.
            return {}
        return {f.name: plain(getattr(earlier, f.name)) for f in fields if f.name not in names}


class Pairs(list[Any]):
    """Pairs of a name and a value, whose order matters."""


def difference(recorded: Table, wanted: Table) -> str:
    """Name the first few settings that differ, without a method's copies of those of the study."""
    found = dict(_walk((), recorded, wanted))
    paths = [path for path in found if path[0] not in ("methods", "own_num_active")]
    causes = {path[-1] for path in paths} | {path[1] for path in paths if path[1:]}
    paths += [path for path in found if path not in paths and path[-1] not in causes]
    said = [f"{'.'.join(path)}: {found[path]}" for path in paths[:_MOST_NAMED]]
    more = len(paths) - _MOST_NAMED
    return "; ".join(said) + (f"; and {more} more" if more > 0 else "")


def _walk(path: _Path, recorded: Any, wanted: Any) -> Iterator[tuple[_Path, str]]:
    if isinstance(wanted, Pairs) and _is_pairs(recorded):
        recorded, wanted = dict(recorded), dict(wanted)
        if list(recorded) != list(wanted):
            recorded, wanted = list(recorded), list(wanted)
    if _is_own_code(recorded) and _is_own_code(wanted):
        shared = [key for key in wanted if key in recorded]
        recorded, wanted = ({key: side[key] for key in shared} for side in (recorded, wanted))
    if recorded == wanted:
        return
    if not (_is_table(recorded) and _is_table(wanted)):
        yield path, f"{_shown(recorded)} in the folder, {_shown(wanted)} now"
    elif path[:1] == ("methods",) and recorded.get("method") != wanted.get("method"):
        yield from _walk(path, recorded.get("method"), wanted.get("method"))
    else:
        if isinstance(wanted, Fields) and wanted.keys() - recorded.keys():
            recorded = {**wanted.added_since(recorded.keys()), **recorded}
        for key in {**wanted, **recorded}:
            inner = path if key == "settings" and len(path) == 2 else (*path, key)
            yield from _walk(inner, recorded.get(key, _UNSET), wanted.get(key, _UNSET))


def _is_pairs(value: object) -> bool:
    return isinstance(value, list) and all(
        isinstance(pair, list) and len(pair) == 2 and isinstance(pair[0], str) for pair in value
    )


def _is_own_code(value: object) -> bool:
    # Release 0.1.0 recorded a checksum of the code.
    return isinstance(value, dict) and (OWN_CODE in value or list(value) == ["sha256"])


def _is_table(value: object) -> bool:
    return isinstance(value, dict) and "sha256" not in value


def _shown(value: object) -> str:
    if value is _UNSET or value is None:
        return "not set"
    if _is_own_code(value):
        return "your own code"
    if isinstance(value, dict) and "sha256" in value:
        return f"an array {value.get('shape')} with checksum {str(value['sha256'])[:8]}"
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _LONGEST else text[: _LONGEST - 3] + "..."


def plain(value: object, implied: Table | None = None) -> Any:
    """Return `value` as JSON holds it. `implied` is what the study gave to its settings."""
    return _Fingerprint(implied or {})(value)


class _Fingerprint(Encoder):
    """Writes enough to tell two values apart, with a checksum in place of an array."""

    def __init__(self, implied: Table) -> None:
        self._implied = implied

    def __call__(self, value: object) -> object:
        found = value if isinstance(value, Fields | Pairs) else super().__call__(value)
        return repr(found) if isinstance(found, float) and not math.isfinite(found) else found

    def array(self, value: np.ndarray | complex) -> object:
        if not isinstance(value, np.ndarray):
            return [value.real, value.imag]
        if value.dtype.hasobject:
            return self(value.tolist())
        return {"shape": list(value.shape), "sha256": _checksum(value)}

    def settings(self, value: object, fields: Table) -> object:
        # A model of coupling is known by its arguments, since each machine rounds its matrix anew.
        if isinstance(value, Coupling) and "real" in fields:
            del fields["real"], fields["imag"]
            fields["scattering"] = value.scattering
        table = _Fingerprint({}).table(fields)
        return Fields(table, value, self._implied) if is_ours(value) else table

    def other(self, value: object) -> object:
        if isinstance(value, Mapping):
            return self.table(value)
        # What a user's object does is checked by running it again. Its plain settings can be named.
        named = {k: v for k, v in fields_of(value).items() if isinstance(v, int | float | str)}
        return {OWN_CODE: True, **self.table(named)}


def _checksum(array: np.ndarray) -> str:
    """Return a hash of the type, shape and entries of `array`. Records depend on its form."""
    checksum = hashlib.sha256(f"'{array.dtype} {array.shape}';".encode())
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    for piece in np.nditer(array, flags, order="C", buffersize=_PIECE):
        checksum.update(np.asarray(piece).tobytes())
    return checksum.hexdigest()


def describe(study: AnyStudy, recorded: Table | None = None) -> Table:
    """Return all that decides the results of `study`, less what it adds to a `recorded` one."""
    if isinstance(study, LinkStudy):
        return _describe_links(study, recorded)
    study = before_growth(study, recorded)
    plan = plan_of(study)
    first = plan.points[0]
    methods: Table = dict.fromkeys(study.methods, NO_SURFACE)
    # What a study gives to every method that has such a setting.
    implied = {"seed": study.seed, "surface": getattr(first.source, "surface", None)}
    for label, (method, count, *_) in first.methods.items():
        if method is not None:
            methods[label] = {"method": name_of(method, METHODS), "num_active": count}
            methods[label]["settings"] = plain(method, implied)
            methods[label] |= plain((entry := entry_of(study.methods[label])).own)
            if entry.objective is not None:
                methods[label]["objective"] = plain(entry.objective.plain)
    resolved = {
        "methods": Pairs([label, entry] for label, entry in methods.items()),
        "own_num_active": [
            k for k, v in study.methods.items() if isinstance(v, Mapping) and "num_active" in v
        ],
        "scenario": (study.scenario or Scenario()) if study.channels is None else None,
        "snr_db": [decibels("snr_db", snr) for snr in plan.sweep.get("snr_db", [study.snr_db])],
        "sweep": Pairs(map(plain, study.sweep.items())),
        "link": plan.link,
        "num_realizations": first.num_realizations,
    }
    return Fields(plain(fields_of(study) | resolved), study, {})


def _describe_links(study: LinkStudy, recorded: Table | None) -> Table:
    sweep = {
        name: {str(label): value for label, value in pairs}
        for name, pairs in labelled_values(study).items()
    }
    described = fields_of(study) | {"sweep": sweep}
    described["link"] = described.pop("make_link")
    del described["target_bler"]
    if recorded is not None and recorded.keys() == described.keys():
        described |= _limits(study, recorded)
        for name, labels in recorded["sweep"].items():
            if labels.keys() <= sweep.get(name, {}).keys():
                sweep[name] = {label: sweep[name][label] for label in labels}
    return plain(described)


def before_growth(study: Study, recorded: Table | None) -> Study:
    """Return `study` without whatever it adds to the `recorded` one.

    If the result is the recorded study, every chunk of that one belongs to this one too.
    """
    if recorded is None:
        return study
    plan, methods, sweep, link = plan_of(study), study.methods, dict(study.sweep), dict(study.link)
    try:
        if set(labels := dict(recorded["methods"])) <= set(methods):
            methods = {label: methods[label] for label in labels}
        if (swept := dict(recorded["sweep"])).keys() == sweep.keys():
            sweep = {key: _kept(sweep[key], values) for key, values in swept.items()}
        if plan.link is not None and (earlier := recorded["link"]) is not None:
            link |= _limits(plan.link, earlier)
            if plan.link.down_to is not None:  # These choose among chunks, and change none.
                link = {name: value for name, value in link.items() if name not in DEEP_KEYS}
                link |= {name: earlier[name] for name in DEEP_KEYS if earlier.get("down_to")}
        count = min(recorded["num_realizations"], plan.points[0].num_realizations)
        changes: Table = {"methods": methods, "sweep": sweep, "link": link}
        with warnings.catch_warnings(action="ignore"):  # `study` has given them.
            return dataclasses.replace(study, num_realizations=count, **changes)
    except (KeyError, TypeError, ValueError):  # No such study, so the comparison will refuse it.
        return study


def _kept(values: Sequence[object], recorded: list[object]) -> Sequence[object]:
    """Return those of the swept `values` that are `recorded`, or all if any of those is gone."""
    known = plain(values)
    is_kept = all(value in known for value in recorded)
    return [values[known.index(value)] for value in recorded] if is_kept else values


def _limits(now: LinkSettings | LinkStudy, earlier: Table) -> Table:
    """Return the limits and the Eb/N0 points of `earlier`, as far as `now` has at least those."""
    limits = {k: min(earlier[k], getattr(now, k)) for k in ("max_blocks", "target_block_errors")}
    if earlier["ebno_db"] and set(earlier["ebno_db"]) <= set(now.ebno_db or ()):
        limits["ebno_db"] = earlier["ebno_db"]
    return limits
