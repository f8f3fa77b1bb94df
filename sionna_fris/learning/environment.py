"""The surface as a Gymnasium environment."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sionna_fris import _checks
from sionna_fris._compile import Integers, Reals
from sionna_fris._extras import require
from sionna_fris.hardware.coupling import Coupling, check_coupling
from sionna_fris.knowledge.base import Knowledge, Sounding
from sionna_fris.knowledge.choosers import Chooser
from sionna_fris.learning.dataset import num_stored
from sionna_fris.link.search import Search
from sionna_fris.model.channels import Links, select
from sionna_fris.model.codebook import Codebook, check_codebook
from sionna_fris.model.scenario import Scenario
from sionna_fris.model.surface import check_num_active
from sionna_fris.objectives.base import Objective, squared
from sionna_fris.objectives.power import Power
from sionna_fris.shim.arrays import NumPyRandomness
from sionna_fris.solvers.api import AnyObjective, choose_method, resolve_objective
from sionna_fris.solvers.problem import Method, Problem
from sionna_fris.solvers.solution import AnySolution, MIMOSolution

try:
    from gymnasium import Env, register
    from gymnasium.vector import VectorEnv
except ImportError:  # So that ``from sionna_fris import *`` needs no extra. Making one says so.
    Env = VectorEnv = object
    register = None

Seen = NDArray[np.float32]
Info = dict[str, np.ndarray]
_LARGEST = 100.0  # Of an observation's entries, which Gymnasium wants bounded.


@dataclass(frozen=True)
class Task:
    """The arguments of `SurfaceEnv`."""

    source: Scenario | Links
    codebook: Codebook
    num_active: int
    objective: AnyObjective = None
    observation: str = "channel"
    estimator: Knowledge | None = None
    episode_length: int | None = None
    step_duration: float = 1e-3
    coupling: Coupling | None = None
    optimum: str | Method | None = None

    def __post_init__(self) -> None:
        num_stored(self.source)
        check_codebook(self.codebook, self.source.num_ports)
        check_num_active(self.num_active, self.source.num_ports)
        check_coupling(self.coupling, self.source.num_ports)
        _checks.positive("step_duration", self.step_duration)
        self.search.objective.check(self.source.num_rows)
        _checks.choice("observation", self.observation, ("channel", "reading"))
        if self.estimator is not None:
            _checks.instance("estimator", self.estimator, Knowledge, "Pilots(codebook, 8, no)")
            if self.observation == "reading" or isinstance(self.estimator, Chooser):
                raise ValueError(
                    "estimator must estimate a channel that is observed: give Pilots with "
                    "observation='channel', or leave it out"
                )
        times = () if isinstance(self.source, Scenario) else self.source.batch_shape[1:]
        length = (*times, 20)[0] if self.episode_length is None else self.episode_length
        vars(self)["episode_length"] = _checks.integer("episode_length", length)
        if len(times) > 1 or length > min(times, default=length):
            raise ValueError(
                f"the channels have the axes {times} after their first: give none, or one of "
                f"time with episode_length={length} steps or more"
            )

    @cached_property
    def search(self) -> Search:
        """The objective, and the method that finds the optimum."""
        objective = resolve_objective(self.objective)
        method = choose_method(self.optimum or "auto", objective, self.coupling is not None)
        return Search(self.codebook, self.num_active, method, objective, self.coupling)

    @cached_property
    def reference_gain(self) -> float:
        """The unit of powers."""
        return self.source.reference_gain

    def draw(self, count: int, rng: np.random.Generator) -> list[Links]:
        """Return the channels of `count` episodes: those of each step, or one if they are held."""
        steps = range(cast(int, self.episode_length))
        if isinstance(self.source, Scenario):
            drop = self.source.fading.drop(count, rng, rng)
            later = drop.at(self.step_duration * np.array(steps[1:])) if self.source.speed else []
            return [drop.channels, *later]
        drawn = select(self.source, rng.integers(self.source.batch_shape[0], size=count))
        is_held = len(drawn.batch_shape) == 1
        return [drawn] if is_held else [select(drawn, (slice(None), t)) for t in steps]

    def decode(self, actions: ArrayLike, count: int) -> tuple[Integers, Integers]:
        """Return the ports and the codewords [count, K] that `actions` stand for."""
        actions, num_ports = np.asarray(actions), self.source.num_ports
        is_real = actions.dtype.kind in "iuf" and np.isfinite(actions).all()
        if not is_real or actions.shape != (count, 3 * num_ports):
            raise ValueError(
                f"the action is not valid: give {3 * num_ports} finite real numbers for each of "
                f"{count} environments, not {actions.dtype} {actions.shape}"
            )
        scores, real, imag = actions.reshape(count, num_ports, 3).transpose(2, 0, 1)
        ports = np.sort(np.argsort(-scores, kind="stable")[:, : self.num_active])
        values = self.codebook.values / np.abs(self.codebook.values).max()
        wanted = np.take_along_axis(real + 1j * imag, ports, 1)[..., None]
        # A port's padding repeats its first codeword, and so is never the first of the nearest.
        return ports, squared(wanted - (values[ports] if values.ndim > 1 else values)).argmin(2)


class Episodes:
    """`count` episodes of `task`, which keep in step."""

    def __init__(self, task: Task, count: int, rng: np.random.Generator) -> None:
        self._task, self._count, self._rng = task, count, rng
        self._drawn, self._time = task.draw(count, rng), 0
        self._enter()
        self._h = self._now.effective(np.zeros(task.source.num_ports), task.coupling)

    @property
    def ending(self) -> tuple[bool, bool]:
        """Whether they are terminated or truncated. Only an episode of one step has no future."""
        is_over = self._time == self._task.episode_length
        return is_over and self._time == 1, is_over and self._time > 1

    def _enter(self) -> None:
        """Move on to the channel of the present step."""
        self._now = self._drawn[self._time].as_mimo()
        self._seen: Seen | None = None
        self._optimum: Info = {}

    def observe(self) -> Seen:
        """Return [count, D], what the agents see."""
        task = self._task
        if task.observation == "reading":
            return _bounded(_log(squared(self._h).sum(axis=2) / task.reference_gain))
        if self._seen is None or task.estimator is not None:
            sounding = Sounding(NumPyRandomness(self._rng), None, task.coupling)
            known = (task.estimator or Knowledge()).learn(self._now, sounding)
            self._seen = _features(known, task.search.objective)
        return self._seen.copy()

    def step(self, actions: ArrayLike) -> tuple[Reals, Info]:
        """Set the surfaces, and return the rewards [count] and what else there is to tell."""
        task, objective = self._task, self._task.search.objective
        ports, codewords = task.decode(actions, self._count)
        w = np.zeros((self._count, task.source.num_ports), np.complex128)
        np.put_along_axis(w, ports, task.codebook.coefficients(ports, codewords), 1)
        self._h = self._now.effective(w, task.coupling)
        value = objective(self._h)
        if task.optimum is not None and not self._optimum:
            best = cast(MIMOSolution, task.search(self._now))
            self._optimum = {"optimum": best.value, "upper_bound": best.upper_bound}
        info = {"value": value, "w": w} | {key: x.copy() for key, x in self._optimum.items()}
        self._time += 1
        if self._time < len(self._drawn):
            self._enter()
        return value / (task.reference_gain if isinstance(objective, Power) else 1), info


def _features(rows: Links, objective: Objective) -> Seen:
    """Return [B, D] for `MIMOChannels` [B], in no unit: links rescale channels and noise alike."""
    parts, gains = [], []
    for link in [rows.cascade()] if rows.bs_ue is None else [rows.cascade(), rows.bs_ue]:
        flat = np.ascontiguousarray(link, np.complex128).reshape(len(link), -1).view(np.float64)
        gains.append(2 * np.einsum("bi,bi->b", flat, flat)[:, None] / flat.shape[1])
        parts.append(flat / np.sqrt(np.maximum(gains[-1], 1e-300)))
    gains += [no] if (no := getattr(objective, "no", None)) else []
    return _bounded(np.hstack([*parts, *(_log(gains[0]) - _log(gain) for gain in gains[1:])]))


def _log(power: Reals) -> Reals:
    return np.log10(np.maximum(power, 1e-300))


def _bounded(x: Reals) -> Seen:
    return x.astype(np.float32).clip(-_LARGEST, _LARGEST)


class SurfaceEnv(Env):
    """A Gymnasium environment in which each step sets the surface. It needs the extra ``gym``.

    An action [3 M] is three numbers from -1 to 1 for each port: a score, and the real and imaginary
    part of a coefficient. The K ports of the highest scores come on, each with its nearest
    codeword, so every action is feasible. The reward is the objective's value; for `Power`, over
    the source's `reference_gain`. A step's ``info`` has the ``value`` itself, and ``w``.

    ``gymnasium.make(SurfaceEnv.ID, source=..., codebook=..., num_active=...)`` makes one too, and
    ``gymnasium.make_vec`` with ``num_envs`` makes many that step as one array.

    Args:
        source: A scenario, or channels [B], of which each episode draws one. Channels [B, T] change
            along T at each step, and so do those of a scenario with a `speed`.
        codebook, num_active: As for `solve`.
        settings: Keywords:

            - `objective` and `coupling`, as for `solve`.
            - `observation`. ``"channel"``, the default, is one vector: the real and imaginary
              parts of the cascade [R, M, N] and of any direct link [R, N], each at a mean power of
              1, and then log10 of the cascade's power over the direct link's and over any noise.
              ``"reading"`` [R] is log10 of the power last received, over `reference_gain`.
            - `estimator`: `Pilots`, whose estimate is observed in place of the channel.
            - `episode_length`: The number of steps; by default T, or else 20.
            - `step_duration`: The seconds by which a scenario ages in a step; by default 1e-3.
              That takes time with the square of `episode_length`.
            - `optimum`: A method of `solve`. ``info`` then has the value that it finds as
              ``optimum``, and its ``upper_bound``.

    Example:
        >>> env = fris.SurfaceEnv(fris.Scenario(), fris.Codebook.uniform(4), 8, optimum="global")
        >>> observation, _ = env.reset(seed=0)
        >>> *_, info = env.step(env.action_space.sample())
        >>> bool(info["value"] < info["optimum"] <= info["upper_bound"])
        True
    """

    ID: ClassVar[str] = "sionna_fris/Surface-v0"
    _episodes: Episodes | None = None

    def __init__(
        self, source: Scenario | Links, codebook: Codebook, num_active: int, **settings: object
    ) -> None:
        box = require("gymnasium", "gym", "SurfaceEnv").spaces.Box
        settings.pop("render_mode", None)  # Gymnasium's tools pass it. There is nothing to render.
        for name in settings:
            _checks.choice("setting", name, _SETTINGS[3:])
        self.task = Task(source, codebook, num_active, **settings)  # type: ignore[arg-type]
        size = Episodes(self.task, 1, np.random.default_rng(0)).observe().shape[1:]
        self.observation_space = box(-_LARGEST, _LARGEST, size)
        self.action_space = box(-1, 1, (3 * source.num_ports,))

    def __setattr__(self, name: str, value: object) -> None:
        if name in _SETTINGS:
            raise AttributeError(f"{name} cannot be changed: make a new SurfaceEnv")
        super().__setattr__(name, value)

    def reset(self, *, seed: int | None = None, options: None = None) -> tuple[Seen, Info]:
        """Begin an episode, and return its first observation. There are no `options`."""
        super().reset(seed=seed)
        self._episodes = Episodes(self.task, 1, self.np_random)
        return self._episodes.observe()[0], {}

    def step(self, action: ArrayLike) -> tuple[Seen, float, bool, bool, Info]:
        """Set the surface. The last step truncates an episode; an only step terminates it."""
        episodes = self._episodes
        if episodes is None or any(episodes.ending):
            raise RuntimeError("no episode is running: call reset first")
        reward, info = episodes.step(np.asarray(action)[None])
        info = {key: x[0] for key, x in info.items()}
        return episodes.observe()[0], float(reward[0]), *episodes.ending, info

    def as_method(self, policy: Callable[[Seen], ArrayLike]) -> Method:
        """Return a method for `solve`, links and studies, from a `policy` that acts on batches."""
        task, shape = self.task, self.observation_space.shape
        if task.observation != "channel":
            raise ValueError("a method is given the channel: train with observation='channel'")

        def learnt_policy(problem: Problem) -> AnySolution:
            rows = select(problem.channels, (slice(None), 0))
            rows = rows if np.any(rows.bs_ue) else rows.without_direct()
            seen = _features(rows, problem.objective)
            if problem.channels.batch_shape[1] > 1 or seen.shape[1:] != shape:
                raise ValueError(
                    "the policy cannot observe this problem: give flat channels of the sizes, and "
                    "the kind of objective, on which it was trained"
                )
            return problem.solution(*task.decode(policy(seen), problem.batch_size))

        return learnt_policy


class SurfaceVectorEnv(VectorEnv):
    """`num_envs` of `SurfaceEnv`. The step after an episode's last begins the next episodes."""

    _episodes: Episodes | None = None

    def __init__(self, num_envs: int = 1, **settings: object) -> None:
        from gymnasium.vector import AutoresetMode, utils

        one = SurfaceEnv(**settings)  # type: ignore[arg-type]
        self.task, self.num_envs = one.task, _checks.integer("num_envs", num_envs)
        self.metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space = one.observation_space
        self.single_action_space = one.action_space
        self.observation_space = utils.batch_space(one.observation_space, num_envs)
        self.action_space = utils.batch_space(one.action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: None = None) -> tuple[Seen, Info]:
        super().reset(seed=seed)
        self._episodes = Episodes(self.task, self.num_envs, self.np_random)
        return self._episodes.observe(), {}

    def step(self, actions: ArrayLike) -> tuple[Seen, ArrayLike, ArrayLike, ArrayLike, Info]:
        episodes, none = self._episodes, np.zeros(self.num_envs, bool)
        if episodes is None:
            raise RuntimeError("no episode is running: call reset first")
        if any(episodes.ending):
            return self.reset()[0], np.zeros(self.num_envs), none, none.copy(), {}
        rewards, info = episodes.step(actions)
        terminated, truncated = episodes.ending
        info |= {f"_{key}": ~none for key in info}  # Gymnasium's mask of those that have each key.
        return episodes.observe(), rewards, none | terminated, none | truncated, info


_SETTINGS = [field.name for field in fields(Task)]
if register is not None:
    register(SurfaceEnv.ID, SurfaceEnv, vector_entry_point=SurfaceVectorEnv)
