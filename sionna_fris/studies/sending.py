"""Sending chunks of blocks through any link, until each point of each curve has errors enough."""

import itertools
import math
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sionna_fris import _checks
from sionna_fris._compile import Integers
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import Table
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.definition.link_study import (
    AT_TARGET,
    LinkPoint,
    LinkStudy,
    binding_fault,
    link_points,
)
from sionna_fris.studies.draws import LINK, generator, reproducibly
from sionna_fris.studies.folder import Folder, checksum
from sionna_fris.studies.running import Progress, Stages, Task
from sionna_fris.studies.statistics import (
    Counts,
    ErrorCounts,
    ebno_at,
    error_columns,
    stored_counts,
    with_interval,
)

Sent = dict[str, Counts]  # By the repr of the Eb/N0.
_LINKS_AT_ONCE = 32  # So many links are kept built, and so many curves are sent in turn.
_POINTS_AHEAD = 4  # For the progress bar: about half the points of a curve that the run places.
_TOLERANCE = 2e-3  # Another processor may change this share of the bit errors.
# A waterfall begins where the BER falls below the first, and its width ends at this BLER.
_TOP_BER, _BOTTOM_BLER = 0.05, 0.05
_PROBE_EXAMPLES, _FARTHEST_DB, _WIDEST_DB, _MOST_POINTS = 24, 120, 16, 40
# A curve ends at a point with fewer errors than this, or when three steps leave this share of them.
_LAST_ERRORS, _FLOOR_SHARE = 6, 0.7


@dataclass(eq=False)
class Curve:
    """The counts at each Eb/N0. Chunks are added in order, and that alone decides where each stops.

    Args:
        stem: The part of the name that its chunks share.
        size: The examples in a chunk.
        target_errors: A point stops at so many block errors, or else after `max_blocks` examples.
        task: Given a chunk's index, Eb/N0 points and how many examples count, makes its task.
        block_length: For chunks of earlier versions, which do not hold it.
    """

    stem: str
    size: int
    target_errors: float
    max_blocks: int
    points: Sequence[float]
    task: Callable[[int, list[float], int], Task]
    block_length: int = 1

    def __post_init__(self) -> None:
        self.counts: dict[float, Counts] = {point: [ErrorCounts()] for point in self.points}
        self.num_chunks = 0

    @property
    def open_points(self) -> list[float]:
        """The points that have reached neither limit."""
        return [
            point
            for point, (total, *_) in self.counts.items()
            if total.block_errors < self.target_errors and total.examples < self.max_blocks
        ]

    @property
    def examples(self) -> int:
        """The examples that have been counted."""
        return sum(counts[0].examples for counts in self.counts.values())

    @property
    def examples_left(self) -> float:
        """The examples that are likely yet to be sent, going by the errors so far."""
        left = 0.0
        for sent, errors, *_ in (self.counts[point][0] for point in self.open_points):
            needed = sent * self.target_errors / errors if errors else self.max_blocks
            left += min(needed, self.max_blocks) - sent
        return left

    def name(self, index: int) -> str:
        """Return the name of a chunk."""
        return f"link-{self.stem}-{index}"

    def size_of(self, index: int) -> int:
        """Return the examples of a chunk that count, which are fewer in the last."""
        return min(self.size, self.max_blocks - index * self.size)

    def stored(self, folder: Folder, index: int) -> Sent:
        """Return the counts that `folder` has of a chunk, but none cut short by a lower limit."""
        chunk: Table = folder.read(self.name(index)) or {}
        found = {point: stored_counts(each, self.block_length) for point, each in chunk.items()}
        return {point: c for point, c in found.items() if c[0].examples == self.size_of(index)}

    def add(self, chunk: Sent) -> Sent:
        """Add the next chunk, and return the part of it that counted: that of the open points."""
        counted = {point: chunk[repr(point)] for point in self.open_points}
        for point, new in counted.items():
            pairs = itertools.zip_longest(self.counts[point], new, fillvalue=ErrorCounts())
            self.counts[point] = [old.plus(more) for old, more in pairs]
        self.num_chunks += 1
        return {repr(point): new for point, new in counted.items()}


def send(stages: Stages, curves: list[Curve], bar: Progress, later: float = 0) -> None:
    """Add the chunks that the folder has, and send the rest. `later` is the work expected after."""
    for curve in curves:
        while points := curve.open_points:
            chunk = curve.stored(stages.folder, curve.num_chunks)
            if not chunk.keys() >= set(map(repr, points)):
                break
            curve.add(chunk)
    left = later + sum(curve.examples_left for curve in curves)
    bar.advance(sum(curve.examples for curve in curves), left)
    for (curve, index, stored), sent in stages.compute(_tasks(stages.folder, curves)):
        examples, own_left = curve.examples, curve.examples_left
        # Workers run ahead, and may have sent points that have stopped since.
        counted = curve.add(stored | sent)
        if counted.keys() - stored.keys():
            stages.folder.write(curve.name(index), stored | counted)
        bar.advance(curve.examples - examples, bar.left + curve.examples_left - own_left)


def _tasks(folder: Folder, curves: list[Curve]) -> Iterator[tuple[tuple[Curve, int, Sent], Task]]:
    """Take the curves in turn, so that a chunk is seldom sent before the last is counted."""
    for index in itertools.count():
        if not (curves := [c for c in curves if c.size_of(index) > 0 and c.open_points]):
            return
        for curve in curves:
            if index >= curve.num_chunks and curve.open_points:
                stored = curve.stored(folder, index)
                points = [point for point in curve.open_points if repr(point) not in stored]
                task = curve.task(index, points, curve.size_of(index)) if points else dict
                yield (curve, index, stored), task


class _Request(NamedTuple):
    """Eb/N0 points to measure. A probe sends a few examples, only to place the points."""

    points: list[float]
    is_probe: bool = False


# Is sent the counts at the last point that it asked for.
_Search = Generator[_Request, ErrorCounts, None]
_built: dict[str, "_Link"] = {}  # In this process, by run and point.


@dataclass(frozen=True)
class _Call:
    """Sends chunk `index` through the link of one point. `key` names it among those built."""

    make_link: Callable[..., Callable[..., object]]
    point: LinkPoint
    key: str
    seed: int
    batch_size: int
    is_soft: bool
    index: int = 0
    ebnos_db: tuple[float, ...] = ()
    count: int = 0

    @property
    def description(self) -> str:
        return str(self.point)

    @reproducibly()
    def __call__(self) -> Sent:
        link = _built.pop(self.key, None) or _Link(self)
        _built[self.key] = link
        for key in list(_built)[:-_LINKS_AT_ONCE]:
            del _built[key]
        seed = int(generator(self.seed, LINK, self.index).integers(2**31))
        wrong = {ebno_db: link.errors(ebno_db, seed)[: self.count] for ebno_db in self.ebnos_db}
        return {repr(x): [ErrorCounts.of(each, link.shape[-1])] for x, each in wrong.items()}


class _Link:
    """A user's link, with checks of what it returns."""

    def __init__(self, call: _Call) -> None:
        from sionna_fris.shim import backend

        self._call, self.shape = call, tuple[int, ...]()
        backend.set_seed(int(generator(call.seed, LINK).integers(2**31)))
        with self._blamed("could not be built"):
            link = call.make_link(**call.point.keywords)
        if not callable(link):
            fix = "make_link must return link(batch_size, ebno_db)"
            raise self._fault(f"is {type(link).__name__}", fix)
        self._by_keyword = not binding_fault(link, {"batch_size": 1, "ebno_db": 0})
        self._link = link

    def errors(self, ebno_db: float, seed: int) -> Integers:
        """Return the bit errors [batch_size, ...] in each block."""
        from sionna_fris.shim import backend

        size, at = self._call.batch_size, f"at ebno_db={ebno_db:g}"
        link, is_single = self._link, backend.phy.config.precision == "single"
        level = backend.cast(ebno_db, "float32" if is_single else "float64")
        backend.set_seed(seed)
        with self._blamed(f"failed {at}"):
            found = link(batch_size=size, ebno_db=level) if self._by_keyword else link(size, level)
        if not isinstance(found, tuple | list) or len(found) < 2:
            raise self._fault(f"returned {type(found).__name__}", "return the two tensors b, b_hat")
        sent, decided = map(backend.to_numpy, found[:2])
        self.shape = self.shape or sent.shape
        is_batch = sent.ndim >= 2 and len(sent) == size and sent.size
        if not (is_batch and sent.shape == decided.shape == self.shape):
            shapes = f"returned the shapes {sent.shape} and {decided.shape} {at}"
            raise self._fault(shapes, f"give both as [{size}, ..., k], the same in every call")
        if np.any(sent != sent) or np.any(decided != decided):
            raise self._fault(f"returned NaN {at}", "look for a channel or a noise power of 0")
        decided = decided > 0 if self._call.is_soft else decided
        if not all(np.all((bits == 0) | (bits == 1)) for bits in (sent, decided)):
            fix = "return bits, or give soft_estimates=True if b_hat holds logits"
            raise self._fault(f"returned values other than 0 and 1 {at}", fix)
        return np.asarray(np.count_nonzero(sent != decided, axis=-1), np.int64)

    def _fault(self, what: str, fix: str) -> ValueError:
        return ValueError(f"{self._call.point} {what}: {fix}")

    @contextmanager
    def _blamed(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._fault(what, f"{type(error).__name__}: {error}") from error


class LinkStage:
    """Works in rounds. Each follows from the last alone, so a resumed run takes the same path."""

    def __init__(self, stages: Stages, study: LinkStudy) -> None:
        self._stages, self._study, run = stages, study, uuid.uuid4().hex
        self._calls: dict[str, _Call] = {}
        for point in link_points(study):
            stem = checksum(sorted((name, str(x)) for name, x in point.labels.items()))[:12]
            settings = study.seed, study.batch_size, study.soft_estimates
            self._calls[stem] = _Call(study.make_link, point, run + stem, *settings)
        self._counts: dict[str, list[dict[float, Counts]]] = {stem: [] for stem in self._calls}

    def measure(self) -> None:
        """Send the chunks that the folder lacks, unless it was filled by another link."""
        stems, is_new = list(self._calls), self._stages.folder.record is None
        own = [s for s, c in self._calls.items() if has_own_code([c.make_link, c.point.keywords])]
        try:
            for stem in [] if is_new else own:
                self._compare_with_folder(stem)
            with self._stages.bar("sending") as bar:
                while stems:
                    group, stems = stems[:_LINKS_AT_ONCE], stems[_LINKS_AT_ONCE:]
                    self._send_in_rounds(group, bar, num_waiting=len(stems))
            if is_new and own:  # To see whether the links repeat themselves.
                self._compare_with_folder(own[-1], is_new=True)
        finally:
            for call in self._calls.values():
                _built.pop(call.key, None)

    def _send_in_rounds(self, stems: list[str], bar: Progress, num_waiting: int) -> None:
        searches = {stem: self._search(stem) for stem in stems}
        requests = {stem: next(search) for stem, search in searches.items()}
        while requests:
            curves = {stem: self._curve(stem, *request) for stem, request in requests.items()}
            for stem, request in requests.items():
                self._counts[stem] += [] if request.is_probe else [curves[stem].counts]
            unfinished = num_waiting + (0 if self._study.ebno_db else _POINTS_AHEAD * len(curves))
            send(self._stages, list(curves.values()), bar, unfinished * self._study.max_blocks)
            for stem, curve in curves.items():
                counts = curve.counts[requests.pop(stem).points[-1]][0]
                with suppress(StopIteration):
                    requests[stem] = searches[stem].send(counts)

    def rows(self) -> list[Row]:
        """Return a row for each point and each Eb/N0 that has been begun."""
        rows, target = [], self._study.target_bler
        for stem, call in self._calls.items():
            curve = [
                call.point.labels | {"ebno_db": ebno_db} | error_columns(counts)
                for each in self._counts[stem]
                for ebno_db, counts in each.items()
                if counts[0].examples
            ]
            needed = with_interval(AT_TARGET, ebno_at(curve, "bler", target))
            rows += [row | {"target_bler": target} | needed for row in curve]
        return rows

    def _curve(self, stem: str, points: list[float], is_probe: bool = False) -> Curve:
        study, size = self._study, self._study.batch_size
        few = min(size * math.ceil(_PROBE_EXAMPLES / size), study.max_blocks)
        limits = study.target_block_errors, study.max_blocks
        errors, most = (math.inf, few) if is_probe else limits
        return Curve(stem, size, errors, most, points, partial(self._task, stem))

    def _task(self, stem: str, index: int, points: list[float], count: int) -> _Call:
        return replace(self._calls[stem], index=index, ebnos_db=tuple(points), count=count)

    def _search(self, stem: str) -> _Search:
        """Ask for the study's points, or else for even steps down the waterfall to its end."""
        if self._study.ebno_db is not None:
            yield _Request(list(self._study.ebno_db))
            return
        if (top := (yield from _top())) is None:
            _checks.warn(
                f"{self._calls[stem].point} has no waterfall within {_FARTHEST_DB} dB of 0 dB: "
                "check that its noise follows ebno_db, or give the study ebno_db"
            )
            yield _Request([0.0])
            return
        width = 1
        while width < _WIDEST_DB:
            if (yield _Request([top + width], True)).bler().value <= _BOTTOM_BLER:
                break
            width *= 2
        step, rates = width / 4, list[float]()
        for place in itertools.islice(itertools.count(math.floor(top / step) - 1), _MOST_POINTS):
            counts = yield _Request([place * step])
            rates.append(counts.ber().value)
            is_level = len(rates) > 4 and _TOP_BER > rates[-1] > _FLOOR_SHARE * rates[-4]
            if is_level or counts.block_errors < min(_LAST_ERRORS, self._study.target_block_errors):
                return

    def _compare_with_folder(self, stem: str, is_new: bool = False) -> None:
        """Send a stored chunk again, at the middle one of its points with errors."""
        stages, point = self._stages, self._calls[stem].point
        if not (stored := stages.folder.read(self._curve(stem, []).name(0))):
            return
        counts = {float(ebno_db): ErrorCounts(*each[0]) for ebno_db, each in stored.items()}
        points = sorted(x for x in counts if counts[x].bit_errors) or [min(counts)]
        old = counts[ebno_db := points[len(points) // 2]]
        task = self._task(stem, 0, [ebno_db], old.examples)
        new = stages.result(task)[repr(ebno_db)][0]
        if np.allclose(new, old, rtol=_TOLERANCE, atol=0):
            return
        if not is_new and stages.result(task)[repr(ebno_db)][0] == new:
            raise stages.folder.refusal(
                f"{point}, which has changed: a stored chunk has {_said(old)} at {ebno_db:g} dB in "
                f"the folder, {_said(new)} now"
            )
        _checks.warn(
            f"{point} does not repeat itself from the same seed, so its results depend on the "
            "workers, and a change to it is not seen on resuming: let it keep no state, and draw "
            "from Sionna's generators, such as sionna.phy.config.np_rng"
        )


def _said(counts: ErrorCounts) -> str:
    return "{bit_errors} of {bits} bits wrong".format(**error_columns([counts]))


def _top() -> Generator[_Request, ErrorCounts, float | None]:
    """Return the whole dB at which a waterfall begins: stride out from 0 dB, and then bisect."""

    def is_before(ebno_db: float) -> Generator[_Request, ErrorCounts, bool]:
        return (yield _Request([ebno_db], True)).ber().value >= _TOP_BER

    starts_before = yield from is_before(0.0)
    near, stride = 0.0, 4.0 if starts_before else -4.0
    while (yield from is_before(near + stride)) == starts_before:
        near, stride = near + stride, 2 * stride
        if abs(near) > _FARTHEST_DB:
            return None
    low, high = sorted([near, near + stride])
    while high - low > 1:
        middle = (low + high) / 2
        low, high = (middle, high) if (yield from is_before(middle)) else (low, middle)
    return low
