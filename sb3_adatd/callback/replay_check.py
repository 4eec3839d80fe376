"""
The replay check: verify that a copy of the training environment behaves like the original.

A ``Recording`` takes a copy and records the steps that training takes next. ``check_replay`` runs in a worker process,
gives the copy the same actions, and compares the results. ``CopyVerifier`` decides when to do this during a run.

A difference counts against a copy only if replays of that copy agree with each other. If they differ too, the
environment has randomness that no copy can hold, such as noise that cannot be seeded.
"""

import contextlib
import pickle
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback, CallbackList
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_adatd.agents.agent import overrides
from sb3_adatd.agents.preprocessing import PLAIN, as_batch, split_preprocessing
from sb3_adatd.callback.schedule import Stopwatch
from sb3_adatd.callback.training_episodes import innermost_vec_normalize
from sb3_adatd.envs.layers import call_on_sub_envs, local_sub_envs
from sb3_adatd.envs.seeding import reseed_copies
from sb3_adatd.errors import CopyError
from sb3_adatd.isolation.guard import tracking_new_files
from sb3_adatd.isolation.preserve_state import (
    global_generator_states,
    seed_global_generators,
    set_global_generator_states,
)
from sb3_adatd.isolation.rebuilding import plan_copies
from sb3_adatd.isolation.serialization import ENV_OPEN_TIMEOUT, BackgroundCall, Serialized, pack, pack_call
from sb3_adatd.isolation.worker import WorkerError, heartbeat
from sb3_adatd.rollouts.copies import hide_window_and_close_later
from sb3_adatd.rollouts.env_info import EnvInfo
from sb3_adatd.runs import Proof

_OBSERVATION = "observation"
_ACTION_MASK = "action mask"
#: The results of a step by name, such as ``"reward"``. Each array has a row for each sub-environment.
_StepResults = dict[str, np.ndarray]


# Recording, in the training process


@dataclass(frozen=True)
class _Step:
    """One step of training. ``actions=None`` stands for a reset."""

    actions: np.ndarray | None
    results: _StepResults

    @property
    def dones(self) -> np.ndarray:
        return self.results["terminated"] | self.results["truncated"]

    def of_sub_env(self, index: int) -> "_Step":
        rows = slice(index, index + 1)
        actions = None if self.actions is None else self.actions[rows]
        return _Step(actions, {name: values[rows] for name, values in self.results.items()})


@dataclass(frozen=True)
class _Segment:
    """
    A copy, and the steps that it must repeat.

    :param serialized: an environment or a ``VecEnv``, with the states of the global random generators
    :param is_rebuilt: the copy is made by its constructor, so it may lack the episode that was in progress
    :param env_index: only this sub-environment of the ``VecEnv`` takes the steps
    """

    serialized: Serialized
    is_rebuilt: bool
    steps: list[_Step] = field(default_factory=list)
    env_index: int | None = None


def exposes_steps(model: BaseAlgorithm) -> bool:
    """Whether the model collects steps with SB3's own code, so that the actions can be read from its locals."""
    return hasattr(model, "collect_rollouts") and not overrides(model, "collect_rollouts", "_sample_action")


class Recording:
    """
    Copies of the training environment, and the steps that training took after each copy. It takes no step itself.

    :param imports_code: the worker imports the user's modules instead of receiving them by value
    :ivar tracks: the segments of the whole ``VecEnv``, or of each sub-environment of a ``SubprocVecEnv``
    :ivar first_done: the number of steps after which an episode first ended
    """

    def __init__(self, model: BaseAlgorithm, env_info: EnvInfo, imports_code: bool) -> None:
        self.tracks: list[list[_Segment]] = [[] for _ in range(model.n_envs if env_info.has_workers else 1)]
        self.n_steps = 0
        self.first_done: int | None = None
        self._model = model
        self._env_info = env_info
        self._imports_code = imports_code
        self._env: Any = model.get_env()
        self._normalizer = innermost_vec_normalize(model)
        unnormalized: Any = self._normalizer.venv if self._normalizer else self._env
        self._preprocessing = split_preprocessing(unnormalized)[1]

    @property
    def n_bytes(self) -> int:
        """The size of all the copies."""
        return sum(len(segment.serialized.content) for track in self.tracks for segment in track)

    def take_copy(self) -> None:
        """Copy the environment, for the steps that follow. Raise a ``CopyError`` if that is impossible."""
        if not self._env_info.has_workers:
            segments = [_new_segment(split_preprocessing(self._env)[0], self._imports_code)]
        elif self._env_info.is_separable:
            segments = call_on_sub_envs(self._env, _new_segment, [self._imports_code] * self._env.num_envs)
        else:
            raise CopyError("its workers cannot be copied together with the wrappers around them")
        for track, segment in zip(self.tracks, segments, strict=True):
            if track and not track[-1].steps:
                track.pop()
            track.append(segment)

    def add_step(self, locals_: dict[str, Any]) -> None:
        """
        Record the step that training has just taken.

        :param locals_: the local variables of ``collect_rollouts``
        """
        observations, rewards = locals_["new_obs"], locals_["rewards"]
        if self._normalizer is not None:
            observations, rewards = self._normalizer.get_original_obs(), self._normalizer.get_original_reward()
        frames = {key: self._preprocessing.newest_frame(key, part) for key, part in as_batch(observations).items()}
        results = _step_results(frames, rewards, locals_["dones"], locals_["infos"], locals_.get("action_masks"))
        step = _Step(self._env_actions(locals_), results)
        for index, track in enumerate(self.tracks):
            track[-1].steps.append(step.of_sub_env(index) if self._env_info.has_workers else step)
        self.n_steps += 1
        if self.first_done is None and step.dones.any():
            self.first_done = self.n_steps

    def _env_actions(self, locals_: dict[str, Any]) -> np.ndarray:
        """The actions that the environment got, computed again as SB3 does, since it may have changed them in place."""
        space, policy = self._model.action_space, self._model.policy
        if not isinstance(space, spaces.Box) or "action_masks" in locals_:
            return np.array(locals_["actions"])
        if "buffer_actions" in locals_:
            return policy.unscale_action(locals_["buffer_actions"])
        if policy.squash_output and "lstm_states" not in locals_:
            return policy.unscale_action(locals_["actions"])
        return np.clip(locals_["actions"], space.low, space.high)


def _new_segment(env: gym.Env | VecEnv, imports_code: bool) -> _Segment:
    plan = plan_copies([sub_env.unwrapped for sub_env in local_sub_envs(env)], may_construct=True)
    serialized = pack((env, global_generator_states()), plan.reductions, imports_code)[0]
    return _Segment(serialized, is_rebuilt=bool(plan.reductions))


def _step_results(observations: dict[str, Any], rewards: Any, dones: Any, infos: Any, masks: Any) -> _StepResults:
    dones = np.array(dones, dtype=bool)
    truncated = dones & np.array([bool(info.get("TimeLimit.truncated")) for info in infos])
    results = {"reward": np.array(rewards), "terminated": dones & ~truncated, "truncated": truncated}
    if masks is not None:
        results[_ACTION_MASK] = np.array(masks)
    return results | _observation_results(observations)


def _observation_results(observations: dict[str, np.ndarray]) -> _StepResults:
    return {_OBSERVATION + ("" if key == PLAIN else f"[{key!r}]"): part.copy() for key, part in observations.items()}


# Replaying, in a worker process

#: A rare random event may occur in training and in none of a few replays, so a copy is rejected only after many.
_MAX_REPLAYS = 12
#: A difference is put down to noise if it is within this many times the largest difference between two replays.
_NOISE_FACTOR = 10
#: Relative tolerances. Another process may round differently, as on the CPU instead of a GPU. Such a difference grows
#: from step to step, so the second tolerance applies once one has appeared.
_ROUNDING_TOLERANCE = 1e-5
_DRIFT_TOLERANCE = 1e-2
_WEAKEST_FIRST: tuple[Proof, ...] = ("unproved", "open", "proved")


@dataclass(frozen=True)
class Difference:
    """
    A value in which a copy's step differs from training's.

    :param step: counted from 1, within its segment
    :param name: what differs, such as ``reward``
    :param observation_differs: the observation differs at that step, whatever ``name`` is
    :param at_episode_end: an episode of training ended with that step
    """

    step: int
    name: str
    in_training: float
    in_copy: float
    observation_differs: bool
    at_episode_end: bool

    def __str__(self) -> str:
        values = f"{self.in_copy:.6g} where training's was {self.in_training:.6g}"
        if self.name in ("terminated", "truncated"):
            values = f"{bool(self.in_copy)} where training's was {bool(self.in_training)}"
        return f"given the same actions, its {self.name} was {values}"


class ReplayResult(NamedTuple):
    """
    Whether a copy repeated training's steps.

    :param status: ``"unproved"`` if there is a difference, or if there was nothing to compare
    :param difference: the first difference that noise does not explain
    """

    status: Proof
    difference: Difference | None = None


def check_replay(pickled_tracks: bytes) -> ReplayResult:
    """
    Replay the recorded steps on their copies. Raise a ``CopyError`` if a copy cannot be built or stepped.

    :param pickled_tracks: ``Recording.tracks``. They are plain data, which plain pickle packs fastest
    """
    statuses = []
    for track in pickle.loads(pickled_tracks):
        result = _check_track([segment for segment in track if segment.steps])
        if result.difference is not None:
            return result
        statuses.append(result.status)
    return ReplayResult(min(statuses, key=_WEAKEST_FIRST.index))


def _check_track(track: list[_Segment]) -> ReplayResult:
    """
    Check the copies of one environment.

    The state of a physics engine often cannot be copied, so its copy lacks the episode that was in progress. That does
    no harm, since an evaluation starts with a reset. Such a copy is checked from training's next reset on.
    """
    try:
        result = _check_segments(track)
    except CopyError:
        raise
    except Exception:
        return _check_from_reset(track)
    if result.difference is None or not result.difference.observation_differs:
        return result
    if track[0].is_rebuilt:
        return _check_from_reset(track)
    if result.difference.step == 1 and (from_reset := _check_from_reset(track)).status == "proved":
        return from_reset
    return result


def _check_from_reset(track: list[_Segment]) -> ReplayResult:
    segment = _segment_from_first_reset(track)
    if segment is None:
        return ReplayResult("unproved")
    try:
        result = _check_segments([segment])
    except CopyError:
        raise
    except Exception as error:
        raise CopyError(f"its copy failed with {type(error).__name__}: {error}") from error
    return ReplayResult("unproved") if result.status == "proved" and len(segment.steps) == 1 else result


def _segment_from_first_reset(track: Sequence[_Segment]) -> _Segment | None:
    """The latest copy from before an episode started, with that reset and the later steps of that sub-environment."""
    steps = [(segment, step) for segment in track for step in segment.steps]
    for number, (segment, step) in enumerate(steps):
        if step.dones.any():
            index = int(step.dones.argmax())
            last, *later = [step.of_sub_env(index) for _, step in steps[number:]]
            start = {name: values for name, values in last.results.items() if name.startswith(_OBSERVATION)}
            return _Segment(segment.serialized, segment.is_rebuilt, [_Step(None, start), *later], index)
    return None


def _check_segments(segments: list[_Segment]) -> ReplayResult:
    """Replay once. While a difference remains, replay with other seeds to measure the noise that may explain it."""
    first_replays = [_replay(segment, None) for segment in segments]
    noise: dict[str, float] = {}
    result = _compare(segments, first_replays, noise)
    for seed in range(1, _MAX_REPLAYS):
        if result.difference is None:
            break
        for segment, first_replay in zip(segments, first_replays, strict=True):
            for first, again in zip(first_replay, _replay(segment, seed), strict=True):
                for name in first:
                    noise[name] = max(noise.get(name, 0.0), float(_distances(first[name], again[name]).max()))
        result = _compare(segments, first_replays, noise)
    return result


def _replay(segment: _Segment, seed: int | None) -> list[_StepResults]:
    """
    The results of the segment's steps in a new copy.

    :param seed: ``None`` restores all random generators. A number reseeds the generators whose state a replay cannot
        match: the global ones, which training draws from too, and the copy's own if the replay starts at a reset
    """
    with _open_copy(segment, seed) as env:
        return [_repeat_step(env, step) for step in segment.steps]


@contextlib.contextmanager
def _open_copy(segment: _Segment, seed: int | None) -> Iterator[VecEnv]:
    heartbeat(quiet_for=ENV_OPEN_TIMEOUT)
    with tracking_new_files(), segment.serialized.opened() as ((env, generators), _), contextlib.ExitStack() as stack:
        hide_window_and_close_later(env, stack)
        if segment.env_index is not None and (sub_envs := local_sub_envs(env)):
            env = sub_envs[segment.env_index]
        if seed is None:
            set_global_generator_states(generators)
        else:
            seed_global_generators(seed)
            if segment.env_index is not None:
                reseed_copies([env], seed, with_code=True)
        yield env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])


def _repeat_step(env: VecEnv, step: _Step) -> _StepResults:
    heartbeat()
    if step.actions is None:
        return _observation_results(as_batch(env.reset()))
    masks = np.stack(env.env_method("action_masks")) if _ACTION_MASK in step.results else None
    observations, rewards, dones, infos = env.step(step.actions.copy())
    return _step_results(as_batch(observations), rewards, dones, infos, masks)


def _compare(segments: list[_Segment], replays: list[list[_StepResults]], noise: dict[str, float]) -> ReplayResult:
    """
    Find the first difference between training's steps and their replays.

    :param noise: by name, the largest difference between two replays
    """
    status: Proof = "proved"
    for segment, replay in zip(segments, replays, strict=True):
        has_drifted = False
        for number, (step, replayed) in enumerate(zip(segment.steps, replay, strict=True), 1):
            distances = {name: _distances(values, replayed[name]) for name, values in step.results.items()}
            scales = {name: _scales(values) for name, values in step.results.items()}
            observed = [name for name in distances if name.startswith(_OBSERVATION)]
            if has_drifted and any((distances[name] > _ROUNDING_TOLERANCE * scales[name]).any() for name in observed):
                status = "open"
                break
            tolerance = _DRIFT_TOLERANCE if has_drifted else _ROUNDING_TOLERANCE
            excesses = {name: distances[name] - tolerance * scales[name] for name in distances}
            observation_differs = any(excesses[name].max() > 0 for name in observed)
            for name, excess in excesses.items():
                if excess.max() > _NOISE_FACTOR * noise.get(name, 0.0):
                    in_training, in_copy = (float(x[name].flat[excess.argmax()]) for x in (step.results, replayed))
                    at_end = step.actions is None or bool(step.dones.any())
                    difference = Difference(number, name, in_training, in_copy, observation_differs, at_end)
                    return ReplayResult("unproved", difference)
                if excess.max() > 0:
                    status = "open"
            if observation_differs:  # noise has led to different states, so the later steps cannot be compared
                break
            has_drifted = has_drifted or any(distances[name].any() for name in observed)
    return ReplayResult(status)


def _scales(values: np.ndarray) -> np.ndarray:
    """What rounding is relative to. A value near 0 may be the difference of two values as large as the others."""
    sizes = np.abs(np.nan_to_num(values.astype(float).ravel(), posinf=0.0, neginf=0.0))
    return sizes + min(sizes.max(), 1.0)


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The absolute difference of each pair of values. A NaN equals a NaN, and is infinitely far from anything else."""
    a, b = (np.asarray(values, dtype=float).ravel() for values in (first, second))
    with np.errstate(invalid="ignore", over="ignore"):
        distances = np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, distances)


# Checking during a run

#: A recording lasts until a little after the first reset, within these bounds. The first one of a run may be longer,
#: so that it sees the end of a long episode.
_STEPS_AFTER_RESET = 12
_USUAL_STEPS = 32
_MAX_STEPS = 256
_MAX_FIRST_STEPS = 1024
#: The recording of a slow simulator ends after this long, since its replay takes as long again.
_MAX_RECORDING_SECONDS = 1.0
_MIN_STEPS = 8
#: A retry takes a copy before each step until the copies have cost this much.
_MAX_COPY_SECONDS = 2.0
_MAX_COPY_BYTES = 2**28
#: Later copies are checked while all checks have cost no more than these seconds plus this share of training's time.
_FREE_SECONDS = 1.0
_SHARE_OF_TRAINING = 0.01
#: Far from an evaluation, the verifier looks ahead only once in this many steps, so as not to slow training.
_CALLS_TO_SKIP = 32


class Lookahead(NamedTuple):
    """
    How far away the next evaluation is, in calls of the callback.

    :param until_due: until the next evaluation
    :param until_needed: until the next evaluation that cannot be postponed
    """

    until_due: int
    until_needed: int


class CopyVerifier:
    """
    Run the replay check beside training: at the start of a run, and shortly before each evaluation.

    If a copy differs, a curriculum may have changed the training environment in the meantime. So a retry takes a new
    copy before each step, after all other callbacks. If the retry differs too, the methods raise a ``CopyError``.

    :param worker_lock: makes replay checks and background evaluations run one at a time
    :ivar status: the result for the latest copy that was checked
    :ivar doubt: why the first attempt failed, until the retry has settled it
    :ivar imports_code: the user's modules could not be sent by value, so the worker imports them
    """

    def __init__(
        self, model: BaseAlgorithm, env_info: EnvInfo, stopwatch: Stopwatch, worker_lock: threading.Lock
    ) -> None:
        self.status: Proof = "unproved"
        self.doubt: str | None = None
        self.imports_code = False
        self._model = model
        self._env_info = env_info
        self._stopwatch = stopwatch
        self._worker_lock = worker_lock
        self._why_code_was_not_sent = ""
        self._recording: Recording | None = None
        self._recording_started = 0.0
        self._replay: BackgroundCall | None = None
        self._last_length = _USUAL_STEPS
        self._last_difference: Difference | None = None
        self._is_next_evaluation_checked = False
        self._has_worker_started = False
        self._calls_to_skip = 0
        self._total_seconds = 0.0
        self._copy_seconds = 0.0
        self._last_callback: _LastCallback | None = None

    @property
    def is_busy(self) -> bool:
        """Whether a check is in progress."""
        return self._recording is not None or self._replay is not None

    def start_check(self) -> None:
        """Take a copy now, and record the steps that follow."""
        self._recording = Recording(self._model, self._env_info, self.imports_code)
        self._copy_seconds, self._calls_to_skip = 0.0, 0
        started = time.perf_counter()
        try:
            with self._stopwatch.evaluating():
                self._recording.take_copy()
        except CopyError as error:
            self._restart_with_imports(error)
        self._recording_started = time.perf_counter()
        self._total_seconds += self._recording_started - started

    def on_step(self, locals_: dict[str, Any], look_ahead: Callable[[], Lookahead]) -> None:
        """
        Record the step if a check is in progress, and start, send or complete a check when it is time.

        :param locals_: the local variables of ``collect_rollouts``, just after a step
        """
        if self._calls_to_skip:
            self._calls_to_skip -= 1
            return
        ahead = look_ahead()
        if self._recording is not None:
            self._recording.add_step(locals_)
            if self._is_complete(self._recording, ahead):
                self._send(self._recording)
        # Wait for the result while there are still enough steps for a retry.
        if self._replay is not None and (self._replay.done() or ahead.until_needed <= 2 * self._last_length):
            self._receive(self._replay)
        if not self.is_busy and (self.doubt or self._is_check_due(ahead)):
            self.start_check()
            self._is_next_evaluation_checked = True
        if self.doubt and self._recording is not None:
            self._copy_before_next_step(locals_.get("callback"))
        if self._recording is None and ahead.until_due > self._lead + _CALLS_TO_SKIP:
            self._calls_to_skip = _CALLS_TO_SKIP

    def finish_check(self) -> None:
        """Check what has been recorded so far, because an evaluation is about to start."""
        if self._recording is not None and self._recording.n_steps:
            self._send(self._recording)
        if self._replay is not None:
            self._receive(self._replay)
        self._is_next_evaluation_checked, self._calls_to_skip = False, 0

    def cancel(self) -> None:
        """Drop the check in progress, because training has ended."""
        self._stop_recording()
        if self._replay is not None:
            self._replay.cancel()
            self._replay = None

    @property
    def _lead(self) -> int:
        """How many calls before an evaluation its check starts. This leaves room for a retry."""
        return 3 * min(max(self._last_length, _USUAL_STEPS), _MAX_STEPS)

    def _is_check_due(self, ahead: Lookahead) -> bool:
        if self._is_next_evaluation_checked or not 2 <= ahead.until_due <= self._lead:
            return False
        return self._total_seconds <= _FREE_SECONDS + _SHARE_OF_TRAINING * self._stopwatch.training_seconds

    def _is_complete(self, recording: Recording, ahead: Lookahead) -> bool:
        n_steps = recording.n_steps
        if not self.doubt and n_steps >= ahead.until_needed:
            return True
        if self.doubt:
            # Once no more copies can be afforded, the last copy misses later changes to the training environment.
            # So it is replayed only as far as the step at which the first attempt differed.
            first = self._last_difference
            if first and not (self._can_afford_copy(recording) or first.at_episode_end) and n_steps >= first.step:
                return True
            if n_steps < self._last_length:
                return False
        if recording.first_done and n_steps >= max(recording.first_done + _STEPS_AFTER_RESET, _USUAL_STEPS):
            return True
        is_slow = time.perf_counter() - self._recording_started - self._copy_seconds > _MAX_RECORDING_SECONDS
        max_steps = _MAX_FIRST_STEPS if self.status == "unproved" else _MAX_STEPS
        return n_steps >= max_steps or (is_slow and n_steps >= _MIN_STEPS)

    def _can_afford_copy(self, recording: Recording) -> bool:
        return self._copy_seconds <= _MAX_COPY_SECONDS and recording.n_bytes <= _MAX_COPY_BYTES

    def _copy_before_next_step(self, callbacks: Any) -> None:
        if not isinstance(callbacks, CallbackList):
            self._take_another_copy()
        elif self._last_callback is None:
            self._last_callback = _LastCallback(callbacks, self._take_another_copy)

    def _take_another_copy(self) -> None:
        """If another copy fails or costs too much, the next steps are replayed on the previous copy."""
        if self._recording is None or not self._can_afford_copy(self._recording):
            return
        started = time.perf_counter()
        try:
            with self._stopwatch.evaluating():
                self._recording.take_copy()
            self._copy_seconds += time.perf_counter() - started
        except CopyError:
            self._copy_seconds = float("inf")

    def _restart_with_imports(self, error: CopyError) -> None:
        """Some Python code cannot be sent by value. If it is in a module, the worker can still import it."""
        self._stop_recording()
        if self.imports_code:
            raise CopyError(self._why_code_was_not_sent) from error
        self.imports_code, self._why_code_was_not_sent = True, str(error)
        self.status, self._is_next_evaluation_checked = "unproved", False
        self.start_check()

    def _stop_recording(self) -> None:
        self._recording = None
        if self._last_callback is not None:
            self._last_callback.remove()
            self._last_callback = None

    def _send(self, recording: Recording) -> None:
        self._stop_recording()
        self._last_length = recording.n_steps
        with self._stopwatch.evaluating():
            call = pack_call(check_replay, (pickle.dumps(recording.tracks),), {})
            self._replay = BackgroundCall(call, self._stopwatch.worker_timeout, self._worker_lock)

    def _receive(self, replay: BackgroundCall) -> None:
        self._replay = None
        started = time.perf_counter()
        try:
            with self._stopwatch.evaluating():
                result: ReplayResult = replay.result()
        except CopyError as error:
            self._restart_with_imports(error)
            return
        except WorkerError as error:
            self._record_failure(f"a test of its copy failed: {error}")
            return
        if self._has_worker_started:  # the first wait is for the worker to start, which evaluations need anyway
            self._total_seconds += time.perf_counter() - started
        self._has_worker_started = True
        self._last_difference = result.difference
        if result.difference is not None:
            self._record_failure(f"a copy did not repeat training's steps: {result.difference}")
        else:
            self.status, self.doubt = result.status, None

    def _record_failure(self, reason: str) -> None:
        if self.doubt:
            raise CopyError(self.doubt)
        self.status, self.doubt = "unproved", reason


class _LastCallback(BaseCallback):
    """Join the end of ``learn``'s callbacks for a while, so that ``function`` runs after all the other callbacks."""

    def __init__(self, callbacks: CallbackList, function: Callable[[], None]) -> None:
        super().__init__()
        self._callbacks = callbacks
        self._function = function
        self.init_callback(callbacks.model)
        callbacks.callbacks.append(self)

    def remove(self) -> None:
        """Leave the list. A loop over the list skips no other callback because of this, since they all come earlier."""
        if self in self._callbacks.callbacks:
            self._callbacks.callbacks.remove(self)

    def _on_rollout_start(self) -> None:
        self._function()

    def _on_step(self) -> bool:
        self._function()
        return True
