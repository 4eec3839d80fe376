"""
The best model of a run, saved together with the normalization statistics that it was scored with.

Scores are comparable only on equal evidence, so every candidate runs the same number of episodes from the same seed.
"""

import contextlib
import io
import itertools
import math
import os
import pickle
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from filelock import SoftFileLock, Timeout
from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.preprocessing import Preprocessing
from sb3_adatd.agents.saved_model import NOTE, Note
from sb3_adatd.callback.outputs import warn
from sb3_adatd.callback.schedule import EpisodeLengths
from sb3_adatd.config import EvalConfig
from sb3_adatd.env_identity import EnvIdentity
from sb3_adatd.envs.normalizers import Statistics
from sb3_adatd.errors import InputError
from sb3_adatd.files import prepare_folder, read_members, write_files
from sb3_adatd.findings import Finding, caution
from sb3_adatd.metrics.criteria import Criterion
from sb3_adatd.result import Evaluation
from sb3_adatd.rollouts.copies import training_statistics

#: Each candidate runs at least enough episodes for a confidence interval.
MIN_EPISODES = 10
#: Without a time limit nothing bounds the cost of an episode, so there are at most this many.
_MAX_UNLIMITED_EPISODES = 100
#: A lock that is older than this was left by a run that was killed.
_LOCK_TIMEOUT_SECONDS = 60


class Snapshot(NamedTuple):
    """A saved model, with the state of the wrappers between the model and its environment."""

    model: bytes
    vec_normalize: bytes | None
    preprocessing: Preprocessing
    normalizers: list[list[Statistics]]

    @classmethod
    def of(cls, model: BaseAlgorithm, agent: Agent) -> "Snapshot":
        """Save the model as it is now, in memory."""
        content = _UnclosedBuffer()
        model.save(content)
        normalizer = model.get_vec_normalize_env()
        vec_normalize = None if normalizer is None else pickle.dumps(normalizer)
        return cls(content.getvalue(), vec_normalize, agent.preprocessing, training_statistics(agent))


class BestModelTracker:
    """
    Track the best score of a run, and keep the model that reached it in ``best_model.zip``.

    The zip holds the score and the statistics too. ``best_model_vecnormalize.pkl`` is written beside it for SB3's
    ``VecNormalize.load``. The score that a model must beat to be saved is always read from the zip, because an earlier
    write may have failed, or another run may have written the file.

    :param best_by: the metric that decides, with ``min:`` before it if lower is better
    :ivar best_mean_reward: the highest mean reward so far, whichever metric decides
    :ivar path: where the best model is saved, or ``None``
    :ivar min_episodes: an evaluation with fewer finished episodes is no candidate
    """

    def __init__(self, best_by: str, config: EvalConfig) -> None:
        self.criterion = _parse_best_by(best_by, config)
        self.best_mean_reward = -math.inf
        self.path: Path | None = None
        self._n_episodes: int | None = None
        self.min_episodes = 0
        self._best_score: float | None = None
        self._users_minimum: float | None = None
        self._writer_id = uuid.uuid4().hex
        self._is_resumed = False
        self._scores_training_episodes = False
        self._ignores_next_file = False
        self._ignored_note: tuple[str | None, float] | None = None
        self._unbeaten_score: float | None = None

    def start_learn(self, folder: str | os.PathLike[str] | None, env: EnvIdentity | None, is_resumed: bool) -> None:
        """
        Check the folder, and warn if it holds a model from an earlier run.

        :param env: the environment that will give the scores, if it is known
        :param is_resumed: the model has trained before, so an argument such as the name of a log file may differ
        """
        self.path = None if folder is None else Path(folder).expanduser() / "best_model.zip"
        self._is_resumed, self._unbeaten_score = is_resumed, None
        if self.path is None:
            return
        prepare_folder(self.path.parent)
        if self._ignores_next_file:
            self._ignore_saved_score()
        note = self._read_note()
        if env and note and not is_resumed and note.writer != self._writer_id and self._is_comparable(note, env):
            warn(
                f"{self.path} is from an earlier run, and will be replaced only by a model that beats its "
                f"score of {note.score:.4g}. For a new experiment, use a new best_model_save_path."
            )

    def end_learn(self) -> None:
        """Warn if the file still holds the model of another run."""
        if self._unbeaten_score is not None:
            warn(f"{self.path} was kept: another run scored {self._unbeaten_score:.4g}, and this run did no better.")

    def n_episodes(self, n_steps: int, lengths: EpisodeLengths) -> int:
        """
        The number of episodes for every candidate. The first call chooses it.

        :param n_steps: the steps that an evaluation may take
        """
        if self._n_episodes is None:
            affordable = max(int(n_steps / (lengths.upper_estimate() or math.inf)), MIN_EPISODES)
            self._n_episodes = affordable if lengths.time_limit else min(affordable, _MAX_UNLIMITED_EPISODES)
        return self._n_episodes

    def update(self, result: Evaluation) -> bool:
        """Take an evaluation into account, and return whether it is a new best."""
        if self._why_no_score(result, "mean_reward") is None:
            self.best_mean_reward = max(self.best_mean_reward, result.metrics["mean_reward"])
        if (score := self._score(result)) is None:
            return False
        is_new_best = self._beats(score, self._best_score)
        if is_new_best:
            self._best_score = score
        return is_new_best

    def findings(self, result: Evaluation) -> list[Finding]:
        """A caution if this evaluation has a mean reward, but cannot be a candidate for the saved model."""
        reason = self._why_no_score(result, self.criterion.key)
        if self.path is None or reason is None or "mean_reward" not in result.metrics:
            return []
        return [caution("no-best-model", f"No best model can be chosen by {self.criterion.key}: {reason}.")]

    def save_if_best(self, result: Evaluation, take_snapshot: Callable[[], Snapshot]) -> bool:
        """Save the evaluated model if it beats the model in the file, and return whether it was saved."""
        score = self._score(result)
        if self.path is None or score is None or not self._beats(score, self._users_minimum):
            return False
        prepare_folder(self.path.parent)
        with _lock(self.path.with_name(".best_model.lock")):
            note = self._read_note()
            is_ours = note is not None and (note.writer, note.by) == (self._writer_id, self._measure)
            if note is not None and self._is_comparable(note, result.identity):
                if not self.criterion.is_better(score, note.score):
                    self._unbeaten_score = None if is_ours else note.score
                    return False
            elif self.path.exists() and not is_ours:
                _set_aside(self.path)
            snapshot = take_snapshot()
            model = self._model_with_note(snapshot, result)
            write_files({self.path: model, _statistics_path(self.path): snapshot.vec_normalize})
        self._unbeaten_score = None
        return True

    def set_best_mean_reward(self, value: float) -> bool:
        """Apply the user's value, and return whether it starts a new stage, in which earlier scores do not count."""
        is_lowered = value < self.best_mean_reward or value == -math.inf
        self.best_mean_reward = value
        if is_lowered:
            self._best_score = self._users_minimum = None
            self._ignore_saved_score()
        if self.criterion == Criterion("mean_reward") and value > -math.inf:
            self._best_score = self._users_minimum = value
        return is_lowered

    def set_source(self, has_fallen_back: bool) -> None:
        """Start again when the source changes. A score on training's episodes is never compared with one on a copy."""
        if has_fallen_back != self._scores_training_episodes:
            self._scores_training_episodes = has_fallen_back
            self._best_score = self._users_minimum
            self.best_mean_reward = -math.inf if self._best_score is None else self._best_score

    @property
    def _measure(self) -> str:
        """What the score in a note measures. This text is stored in the file."""
        return f"{self.criterion} of training's episodes" if self._scores_training_episodes else str(self.criterion)

    def _why_no_score(self, result: Evaluation, key: str) -> str | None:
        """Why a metric cannot be used. A model whose episodes do not finish must not win on the episodes that did."""
        if key not in result.metrics:
            return result.omitted.get(key, "the environment does not report it")
        sample = result.samples.measures.get(key)
        if sample is not None and not sample.is_complete:
            return sample.why_incomplete()
        if len(result.episodes) < self.min_episodes:
            return f"it needs {self.min_episodes} finished episodes, and had {len(result.episodes)}; increase `n_steps`"
        return None

    def _score(self, result: Evaluation) -> float | None:
        return None if self._why_no_score(result, self.criterion.key) else result.metrics[self.criterion.key]

    def _beats(self, score: float, other: float | None) -> bool:
        return other is None or self.criterion.is_better(score, other)

    def _ignore_saved_score(self) -> None:
        """The model that is in the file now no longer has to be beaten."""
        note = self._read_note()
        self._ignored_note = None if note is None else (note.writer, note.score)
        self._ignores_next_file = self.path is None

    def _read_note(self) -> Note | None:
        if self.path is None:
            return None
        try:
            return Note.read(read_members(self.path, "a model", (NOTE,)).get(NOTE, b""), self.path)
        except (InputError, OSError):
            return None

    def _is_comparable(self, note: Note, env: EnvIdentity) -> bool:
        """Whether the saved score has to be beaten. A score of another metric or another environment does not."""
        if (note.writer, note.score) == self._ignored_note or note.by != self._measure:
            return False
        if note.writer == self._writer_id:
            return True
        return note.env == env.env and (self._is_resumed or note.identity is None or note.identity.is_same(env))

    def _model_with_note(self, snapshot: Snapshot, result: Evaluation) -> bytes:
        note = Note(
            score=result.metrics[self.criterion.key],
            by=self._measure,
            mean_reward=result.metrics.get("mean_reward"),
            env=result.identity.env,
            identity=result.identity,
            writer=self._writer_id,
            preprocessing=snapshot.preprocessing,
            normalizers=snapshot.normalizers,
        )
        content = io.BytesIO(snapshot.model)
        with zipfile.ZipFile(content, "a") as archive:
            archive.writestr(NOTE, note.as_bytes())
        return content.getvalue()


def _parse_best_by(best_by: str, config: EvalConfig) -> Criterion:
    criterion = Criterion.parse(best_by, "best_by")
    kind, _, name = criterion.key.partition("/")
    if criterion.is_critic_error:
        raise InputError(f"best_by={best_by!r} measures a critic, not a policy. Use a metric such as 'mean_reward'.")
    if kind == "info" and name not in config.info_keywords:
        raise InputError(f"best_by={best_by!r} needs {name!r} in info_keywords.")
    if kind == "episode" and name not in config.episode_metrics:
        raise InputError(f"best_by={best_by!r} needs {name!r} in episode_metrics.")
    if kind == "value" and config.critic is None:
        raise InputError(f"best_by={best_by!r} needs a critic.")
    return criterion


def _statistics_path(model_path: Path) -> Path:
    return model_path.with_name(f"{model_path.stem}_vecnormalize.pkl")


def _lock(path: Path) -> contextlib.AbstractContextManager[object]:
    """Lock the folder against other runs. The lock is a temporary file, which works on a network drive too."""
    try:
        return SoftFileLock(path).acquire(_LOCK_TIMEOUT_SECONDS)
    except Timeout:
        path.unlink(missing_ok=True)
        return SoftFileLock(path).acquire(_LOCK_TIMEOUT_SECONDS)


def _set_aside(path: Path) -> None:
    """Copy a model and its statistics to unused names. Its score cannot be compared, so it may be the better model."""
    names = (path.with_name(f"earlier_{number}_{path.name}") for number in itertools.count(1))
    target = next(name for name in names if not name.exists())
    statistics = _statistics_path(path).read_bytes() if _statistics_path(path).exists() else None
    write_files({target: path.read_bytes(), _statistics_path(target): statistics})


class _UnclosedBuffer(io.BytesIO):
    def close(self) -> None:
        """Stay open, although some versions of SB3 close the file that they save to."""
