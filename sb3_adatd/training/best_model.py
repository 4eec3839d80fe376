"""Keep the best model of a run, together with the statistics that it was scored with."""

import contextlib
import io
import math
import os
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

from stable_baselines3.common.base_class import BaseAlgorithm

from sb3_adatd.agents.agent import Agent
from sb3_adatd.archives import atomic_write, prepare_folder, read_members
from sb3_adatd.errors import InputError
from sb3_adatd.loading.note import NOTE, Note
from sb3_adatd.scoring.record import Record
from sb3_adatd.simulators.layers import Traits
from sb3_adatd.simulators.opening import normalisers_of


class Candidate(NamedTuple):
    """The contents of the two files."""

    mean_reward: float
    model: bytes
    statistics: bytes | None


class BestModel:
    """
    ``best_model.zip``, and beside it ``best_model_vecnormalize.pkl`` for SB3's ``VecNormalize.load``.

    Two files cannot be replaced in one step, so the zip holds the statistics too, and ``load_agent`` reads those.

    :param env: a score from another environment is no bar to beat
    :param is_resumed: the model has trained before. An argument may then differ, such as a log's name, in one task
    """

    def __init__(self, folder: str | os.PathLike[str], env: Traits, is_resumed: bool) -> None:
        self._path = Path(folder).expanduser() / "best_model.zip"
        self._statistics = self._path.with_name("best_model_vecnormalize.pkl")
        prepare_folder(self._path.parent)
        self._bar, self._is_inherited = -math.inf, self._path.exists()
        if self._is_inherited:
            try:
                note = Note.read(read_members(self._path, "a model", (NOTE,)).get(NOTE, b""), self._path)
                is_same = note.env == env.label and (is_resumed or note.env_details in (None, env.details))
                self._bar = note.mean_reward if is_same else -math.inf
            except InputError:
                pass
        if self._bar > -math.inf and not is_resumed:
            warnings.warn(
                f"{self._path} is from an earlier run, and will be replaced only by a model that beats its "
                f"{self._bar:.4g}. For a new experiment, use a new best_model_save_path.",
                stacklevel=2,
            )

    def candidate(self, model: BaseAlgorithm, agent: Agent, result: Record) -> Candidate | None:
        """The model as it stands, if its result is better than the file's."""
        if not (score := result.metrics.get("mean_reward", -math.inf)) > self._bar:
            return None
        model.save(content := _Kept())
        with zipfile.ZipFile(content, "a") as archive:
            note = Note(
                score, result.settings["env"], agent.view, normalisers_of(agent), result.settings["env_details"]
            )
            archive.writestr(NOTE, note.as_bytes())
        normalizer = model.get_vec_normalize_env()
        return Candidate(score, content.getvalue(), None if normalizer is None else pickle.dumps(normalizer))

    def write(self, candidate: Candidate) -> None:
        if self._is_inherited and self._bar == -math.inf:
            self._set_aside()
        # Both are on disk before either takes its place.
        with contextlib.ExitStack() as files:
            for path, content in ((self._statistics, candidate.statistics), (self._path, candidate.model)):
                if content:
                    (file := files.enter_context(atomic_write(path))).write(content)
                    file.flush()
                    os.fsync(file.fileno())
        if not candidate.statistics:
            self._statistics.unlink(missing_ok=True)
        self._bar, self._is_inherited = candidate.mean_reward, False

    def explain_if_unbeaten(self) -> None:
        if self._is_inherited and self._bar > -math.inf:
            warnings.warn(
                f"{self._path} was kept: an earlier run scored {self._bar:.4g}, and this one no more.", stacklevel=2
            )

    def _set_aside(self) -> None:
        """A model whose score is unknown may be the better one."""
        number = next(k for k in range(1, 10**6) if not self._path.with_name(f"earlier_{k}_best_model.zip").exists())
        for path in filter(Path.exists, (self._path, self._statistics)):
            with atomic_write(path.with_name(f"earlier_{number}_{path.name}")) as file:
                file.write(path.read_bytes())
        self._is_inherited = False


class _Kept(io.BytesIO):
    def close(self) -> None:
        """Some versions of SB3 close the file that they save to."""
