"""Sending chunks of blocks through any link, until each point of each curve has errors enough."""

import itertools
import math
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sionna_fris import _checks
from sionna_fris._encoding import has_own_code
from sionna_fris._settings import Table
from sionna_fris.plots.quantity import Row
from sionna_fris.studies.definition import link_study
from sionna_fris.studies.definition.link_study import LinkStudy
from sionna_fris.studies.definition.study import combinations
from sionna_fris.studies.draws import LINK, generator, reproducibly
from sionna_fris.studies.folder import Folder, checksum
from sionna_fris.studies.running import StudyRun, Task
from sionna_fris.studies.statistics import ErrorCounts, ebno_at, error_columns, with_interval

Counts = list[ErrorCounts]  # Of all streams, and then of each user if there are several streams.
Sent = dict[float, Counts]  # By Eb/N0.
_Asking = Generator["Curve", None, ErrorCounts]  # Yields a curve to be sent, and then reads it.
_LINKS_AT_ONCE = 32  # So many links are kept built, and so many curves are sent in turn.
_POINTS_AHEAD = 4  # For the progress bar: about half the points of a curve that the run places.
_TOLERANCE = 2e-3  # Another processor may change this share of the bit errors.
# A waterfall begins where the BER falls below the first, and its width ends at this BLER.
_TOP_BER, _BOTTOM_BLER = 0.05, 0.05
_PROBE_EXAMPLES, _FARTHEST_DB, _WIDEST_DB, _MOST_POINTS = 24, 120, 16, 40
# A curve ends at a point with fewer errors than this, or when three steps leave this share of them.
_LAST_ERRORS, _FLOOR_SHARE = 6, 0.7
# The links of this process, the last used at the end, each with the shapes that it has returned.
_built: dict[str, tuple[Callable[..., object], set[tuple[int, ...]]]] = {}


@dataclass(eq=False)
class Curve:
    """The counts at each Eb/N0. Chunks are added in order, and that alone decides where each stops.

    Args:
        stem: The part of the name that its chunks share.
        size: The examples in a chunk.
        target_errors: A point stops at so many block errors, or else after `max_blocks` examples.
        task: Returns what sends a chunk, given its index, its Eb/N0s and the examples that count.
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
        self.counts: Sent = {point: [ErrorCounts()] for point in self.points}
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
    def examples_left(self) -> float:
        """The examples that are likely yet to be sent, going by the errors so far."""
        left = 0.0
        for sent, errors, *_ in (self.counts[point][0] for point in self.open_points):
            needed = sent * self.target_errors / errors if errors else self.max_blocks
            left += min(needed, self.max_blocks) - sent
        return left

    def size_of(self, index: int) -> int:
        """Return the examples of a chunk that count, which are fewer in the last."""
        return min(self.size, self.max_blocks - index * self.size)

    def stored(self, folder: Folder, index: int) -> Sent:
        """Return the counts that `folder` has of a chunk, but none cut short by a lower limit."""
        found = read_counts(folder, self.stem, index, self.block_length)
        return {point: c for point, c in found.items() if c[0].examples == self.size_of(index)}

    def add(self, chunk: Sent) -> Sent:
        """Add the next chunk, and return the part of it that counted: that of the open points."""
        counted = {point: chunk[point] for point in self.open_points}
        for point, new in counted.items():
            pairs = itertools.zip_longest(self.counts[point], new, fillvalue=ErrorCounts())
            self.counts[point] = [old.plus(more) for old, more in pairs]
        self.num_chunks += 1
        return counted

    def rows(self, for_each_user: bool = False) -> Iterator[Row]:
        """Yield the error rates at each Eb/N0 that has been begun."""
        for ebno_db, counts in self.counts.items():
            if counts[0].examples:
                yield {"ebno_db": ebno_db} | error_columns(counts, for_each_user)


def read_counts(folder: Folder, stem: str, index: int, block_length: int = 1) -> Sent:
    """Return what `folder` holds of chunk `index` of the curve `stem`."""
    chunk = folder.read(f"link-{stem}-{index}")
    return {float(point): stored_counts(each, block_length) for point, each in chunk.items()}


def stored_counts(stored: Sequence[Any], block_length: int) -> Counts:
    """Return the counts that a chunk holds. Before version 3, they had two shorter forms."""
    match stored:
        case [int(examples), int(blocks), int(bits), int(squares)]:
            return [ErrorCounts(examples, blocks, bits, squares, blocks, 1, block_length)]
        case [int(examples), groups]:
            return [
                ErrorCounts(examples, blocks, bits, bit_squares, squares, streams, block_length)
                for streams, bits, bit_squares, blocks, squares in groups
            ]
    return list(map(ErrorCounts._make, stored))


def send(run: StudyRun, curves: list[Curve], later: float = 0) -> None:
    """Add the chunks that the folder has, and send the rest. `later` is the work expected after."""
    for curve in curves:
        while points := set(curve.open_points):
            if not points <= (chunk := curve.stored(run.folder, curve.num_chunks)).keys():
                break
            curve.add(chunk)
    done = sum(total.examples for curve in curves for total, *_ in curve.counts.values())
    run.advance(done, later + sum(curve.examples_left for curve in curves))
    for (curve, index, stored), sent in run.compute(_tasks(run.folder, curves)):
        others_left = run.work_left - curve.examples_left
        # Workers run ahead, and may have sent points that have stopped since.
        counted = curve.add(stored | sent)
        if counted.keys() - stored.keys():
            run.folder.write(f"link-{curve.stem}-{index}", stored | counted)
        run.advance(len(counted) * curve.size_of(index), others_left + curve.examples_left)


def _tasks(folder: Folder, curves: list[Curve]) -> Iterator[tuple[tuple[Curve, int, Sent], Task]]:
    """Take the curves in turn, so that a chunk is seldom sent before the last is counted."""
    for index in itertools.count():
        if not (curves := [c for c in curves if c.size_of(index) > 0 and c.open_points]):
            return
        for curve in curves:
            if index >= curve.num_chunks and curve.open_points:
                stored, size = curve.stored(folder, index), curve.size_of(index)
                points = [point for point in curve.open_points if point not in stored]
                yield (curve, index, stored), curve.task(index, points, size) if points else dict


class _Link:
    """The link at one `point` of a sweep, its labels and values, in a form that can be pickled."""

    def __init__(self, study: LinkStudy, point: Table) -> None:
        self.make, self.labels = study.make_link, {name: pair[0] for name, pair in point.items()}
        self.keywords = {name: pair[1] for name, pair in point.items()}
        where = ", ".join(f"{name}={label!r}" for name, label in self.labels.items())
        self.description = f"the link at {where}" if where else "the link"
        self.seed, self.size, self.is_soft = study.seed, study.batch_size, study.soft_estimates
        self.stem = checksum(sorted((name, str(x)) for name, x in self.labels.items()))[:12]
        self.key = uuid.uuid4().hex

    @reproducibly()
    def __call__(self, index: int, ebnos_db: list[float], count: int) -> Sent:
        """Send chunk `index`, and count the errors of its first `count` examples."""
        _built[self.key] = _built.pop(self.key) if self.key in _built else (self._build(), set())
        for key in list(_built)[:-_LINKS_AT_ONCE]:
            del _built[key]
        seed = int(generator(self.seed, LINK, index).integers(2**31))
        return {ebno_db: [self._errors(ebno_db, seed, count)] for ebno_db in ebnos_db}

    def _build(self) -> Callable[..., object]:
        from sionna_fris.shim import backend

        backend.set_seed(int(generator(self.seed, LINK).integers(2**31)))
        with self._blamed("could not be built"):
            link = self.make(**self.keywords)
        if not callable(link):
            fix = "make_link must return link(batch_size, ebno_db)"
            raise self._fault(f"is {type(link).__name__}", fix)
        return link

    def _errors(self, ebno_db: float, seed: int, count: int) -> ErrorCounts:
        """Call the user's link, and check what it returns."""
        from sionna_fris.shim import backend

        link, shapes_seen = _built[self.key]
        size, at = self.size, f"at ebno_db={ebno_db:g}"
        is_single = backend.phy.config.precision == "single"
        level = backend.cast(ebno_db, "float32" if is_single else "float64")
        by_keyword = not link_study.binding_fault(link, {"batch_size": 1, "ebno_db": 0})
        backend.set_seed(seed)
        with self._blamed(f"failed {at}"):
            found = link(batch_size=size, ebno_db=level) if by_keyword else link(size, level)
        if not isinstance(found, tuple | list) or len(found) < 2:
            raise self._fault(f"returned {type(found).__name__}", "return the two tensors b, b_hat")
        sent, decided = map(backend.to_numpy, found[:2])
        shapes_seen |= {sent.shape, decided.shape}
        if len(shapes_seen) > 1 or sent.ndim < 2 or len(sent) != size or not sent.size:
            shapes = f"returned the shapes {sent.shape} and {decided.shape} {at}"
            raise self._fault(shapes, f"give both as [{size}, ..., k], the same in every call")
        if np.any(sent != sent) or np.any(decided != decided):
            raise self._fault(f"returned NaN {at}", "look for a channel or a noise power of 0")
        decided = decided > 0 if self.is_soft else decided
        if not all(np.all((bits == 0) | (bits == 1)) for bits in (sent, decided)):
            fix = "return bits, or give soft_estimates=True if b_hat holds logits"
            raise self._fault(f"returned values other than 0 and 1 {at}", fix)
        return ErrorCounts.of(np.count_nonzero(sent != decided, axis=-1)[:count], sent.shape[-1])

    def _fault(self, what: str, fix: str) -> ValueError:
        return ValueError(f"{self.description} {what}: {fix}")

    @contextmanager
    def _blamed(self, what: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise self._fault(what, f"{type(error).__name__}: {error}") from error


class LinkStage:
    """Works in rounds. Each follows from the last alone, so a resumed run takes the same path."""

    def __init__(self, run: StudyRun, study: LinkStudy) -> None:
        self._run, self._study = run, study
        points = combinations(link_study.labelled_values(study))
        self._curves = {_Link(study, point): list[Curve]() for point in points}

    def measure(self) -> None:
        """Send the chunks that the folder lacks, unless it was filled by another link."""
        study, links, is_new = self._study, list(self._curves), not self._run.folder.record.study
        own = [link for link in links if has_own_code([link.make, link.keywords])]
        try:
            for link in [] if is_new else own:
                self._compare_with_folder(link)
            with self._run.stage("sending"):
                while links:
                    group, links = links[:_LINKS_AT_ONCE], links[_LINKS_AT_ONCE:]
                    for asked in itertools.zip_longest(*map(self._search, group)):
                        curves = [curve for curve in asked if curve is not None]
                        later = len(links) + (0 if study.ebno_db else _POINTS_AHEAD * len(curves))
                        send(self._run, curves, later * study.max_blocks)
            if is_new and own:  # To see whether the links repeat themselves.
                self._compare_with_folder(own[-1], is_new=True)
        finally:
            for link in self._curves:
                _built.pop(link.key, None)

    def rows(self) -> list[Row]:
        """Return a row for each point and each Eb/N0 that has been begun."""
        rows, target = [], self._study.target_bler
        for link, curves in self._curves.items():
            own = [link.labels | row for curve in curves for row in curve.rows()]
            needed = with_interval(link_study.AT_TARGET, ebno_at(own, "bler", target))
            rows += [row | {"target_bler": target} | needed for row in own]
        return rows

    def _search(self, link: _Link) -> Iterator[Curve]:
        """Yield what to send next: the study's points, or even steps down the whole waterfall."""
        study = self._study

        def ask(*points: float, is_probe: bool = False) -> _Asking:
            """Return the counts at the last point. A probe is short, and stays out of the table."""
            few = min(link.size * math.ceil(_PROBE_EXAMPLES / link.size), study.max_blocks)
            limits = study.target_block_errors, study.max_blocks
            errors, most = (math.inf, few) if is_probe else limits
            curve = Curve(link.stem, link.size, errors, most, points, lambda *x: partial(link, *x))
            self._curves[link] += [] if is_probe else [curve]
            yield curve
            return curve.counts[points[-1]][0]

        if study.ebno_db is not None:
            yield from ask(*study.ebno_db)
            return
        probe, width = partial(ask, is_probe=True), 1
        if (top := (yield from _top(probe))) is None:
            _checks.warn(
                f"{link.description} has no waterfall within {_FARTHEST_DB} dB of 0 dB: "
                "check that its noise follows ebno_db, or give the study ebno_db"
            )
            yield from ask(0.0)
            return
        while width < _WIDEST_DB and (yield from probe(top + width)).bler().value > _BOTTOM_BLER:
            width *= 2
        step, rates = width / 4, list[float]()
        for place in itertools.islice(itertools.count(math.floor(top / step) - 1), _MOST_POINTS):
            counts = yield from ask(place * step)
            rates.append(counts.ber().value)
            is_level = len(rates) > 4 and _TOP_BER > rates[-1] > _FLOOR_SHARE * rates[-4]
            if is_level or counts.block_errors < min(_LAST_ERRORS, study.target_block_errors):
                return

    def _compare_with_folder(self, link: _Link, is_new: bool = False) -> None:
        """Send a stored chunk again, at the middle one of its points with errors."""
        if not (stored := read_counts(self._run.folder, link.stem, 0)):
            return
        points = sorted(x for x in stored if stored[x][0].bit_errors) or [min(stored)]
        old = stored[ebno_db := points[len(points) // 2]][0]
        task = partial(link, 0, [ebno_db], old.examples)
        new = self._run.result(task)[ebno_db][0]
        if np.allclose(new, old, rtol=_TOLERANCE, atol=0):
            return
        if not is_new and self._run.result(task)[ebno_db][0] == new:
            raise self._run.folder.refusal(
                f"{link.description}, which has changed: a stored chunk has {old} at "
                f"{ebno_db:g} dB in the folder, {new} now"
            )
        _checks.warn(
            f"{link.description} does not repeat itself from the same seed, so its results "
            "depend on the workers, and a change to it is not seen on resuming: let it keep no "
            "state, and draw from Sionna's generators, such as sionna.phy.config.np_rng"
        )


def _top(probe: Callable[[float], _Asking]) -> Generator[Curve, None, float | None]:
    """Return the whole dB at which a waterfall begins: stride out from 0 dB, and then bisect."""

    def is_before(ebno_db: float) -> Generator[Curve, None, bool]:
        return (yield from probe(ebno_db)).ber().value >= _TOP_BER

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
