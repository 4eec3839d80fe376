"""
Judge whether a copy is faithful, from what it gives when it repeats training's steps.

A difference counts against it only where replays of that copy agree with each other. Where they differ too, there is
chance that no copy can hold, such as noise that cannot be seeded.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sb3_adatd.errors import CopyError
from sb3_adatd.rollouts.replay import OBSERVATION, Outcome, Segment, from_first_reset, replay

#: A rare random event may occur in training and in none of a few replays, so a copy is doubted only after many.
_MOST_REPLAYS = 12
#: A difference is put down to chance if it is within so many times the largest between two replays.
_TIMES_THE_NOISE = 10
#: As a share of a number's size. Another process may round otherwise, as on the CPU in place of a GPU.
_ROUNDING = 1e-5


@dataclass(frozen=True)
class CopyDifference:
    """
    A number in which a copy's step differs from training's.

    :param step: counted from 1, within its segment
    :param name: what differs, such as ``reward``
    :param has_other_observation: the observation differs at that step, be it in ``name`` or not
    :param is_at_an_end: an episode of training ended with that step
    """

    step: int
    name: str
    in_training: float
    in_copy: float
    has_other_observation: bool
    is_at_an_end: bool

    def __str__(self) -> str:
        numbers = f"{self.in_copy:.6g} where training's was {self.in_training:.6g}"
        if self.name in ("terminated", "truncated"):
            numbers = f"{bool(self.in_copy)} where training's was {bool(self.in_training)}"
        return f"given the same actions, its {self.name} was {numbers}"


@dataclass(frozen=True)
class CopyVerdict:
    """
    Whether a copy repeated training's steps.

    :param is_proved: every step agreed
    :param difference: the first that chance does not explain. With none, and no proof, the question is open
    """

    is_proved: bool
    difference: CopyDifference | None = None


_UNDECIDED = CopyVerdict(is_proved=False)


def judge(tracks: Sequence[Sequence[Segment]]) -> CopyVerdict:
    """Replay the recorded steps on their copies. Raise a ``CopyError`` if a copy cannot be built or stepped."""
    is_proved = True
    for track in tracks:
        verdict = _judge_track([segment for segment in track if segment.steps])
        if verdict.difference is not None:
            return verdict
        is_proved = is_proved and verdict.is_proved
    return CopyVerdict(is_proved)


def _judge_track(track: list[Segment]) -> CopyVerdict:
    """
    A physics engine's state often cannot be copied, so its copy lacks the episode that was under way.

    That does no harm, since an evaluation begins with a reset. Such a copy is judged from training's next reset on.
    """
    try:
        verdict = _judge_segments(track)
    except CopyError:
        raise
    except Exception:
        return _judge_from_reset(track)
    difference = verdict.difference
    if difference is None or not difference.has_other_observation:
        return verdict
    if track[0].is_rebuilt:
        return _judge_from_reset(track)
    if difference.step == 1 and (from_reset := _judge_from_reset(track)).is_proved:
        return from_reset
    return verdict


def _judge_from_reset(track: list[Segment]) -> CopyVerdict:
    segment = from_first_reset(track)
    if segment is None:
        return _UNDECIDED
    try:
        verdict = _judge_segments([segment])
    except CopyError:
        raise
    except Exception as error:
        raise CopyError(f"its copy failed with {type(error).__name__}: {error}") from error
    return _UNDECIDED if verdict.is_proved and len(segment.steps) == 1 else verdict


def _judge_segments(segments: list[Segment]) -> CopyVerdict:
    first = [replay(segment, None) for segment in segments]
    noise: dict[str, float] = {}
    verdict = _compare(segments, first, noise)
    for seed in range(1, _MOST_REPLAYS):
        if verdict.difference is None:
            break
        for segment, outcomes in zip(segments, first, strict=True):
            for one, other in zip(outcomes, replay(segment, seed), strict=True):
                for name in one:
                    noise[name] = max(noise.get(name, 0.0), float(_absolute_differences(one[name], other[name]).max()))
        verdict = _compare(segments, first, noise)
    return verdict


def _compare(segments: list[Segment], replayed: list[list[Outcome]], noise: dict[str, float]) -> CopyVerdict:
    """:param noise: by name, the largest difference between two replays"""
    is_proved = True
    for segment, outcomes in zip(segments, replayed, strict=True):
        for number, (step, outcome) in enumerate(zip(segment.steps, outcomes, strict=True), 1):
            gaps = {name: _absolute_differences(x, outcome[name]) for name, x in step.outcome.items()}
            has_other_observation = any(gap.any() for name, gap in gaps.items() if name.startswith(OBSERVATION))
            for name, gap in gaps.items():
                rounding = _ROUNDING * float(np.abs(np.nan_to_num(step.outcome[name].astype(float))).max())
                if gap.max() > rounding + _TIMES_THE_NOISE * noise.get(name, 0.0):
                    seen, given = (float(x[name].flat[gap.argmax()]) for x in (step.outcome, outcome))
                    is_at_an_end = step.actions is None or bool(step.ends.any())
                    return CopyVerdict(
                        False, CopyDifference(number, name, seen, given, has_other_observation, is_at_an_end)
                    )
                is_proved = is_proved and gap.max() <= rounding
            if has_other_observation:  # the two are in different states now, so their later steps say nothing
                is_proved = is_proved and number == len(outcomes)
                break
    return CopyVerdict(bool(is_proved))


def _absolute_differences(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The absolute difference of each pair of numbers. A NaN equals a NaN, and is far from anything else."""
    a, b = (np.asarray(x, dtype=float).ravel() for x in (one, other))
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.nan_to_num(np.abs(a - b), nan=np.inf, posinf=np.inf)
    return np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, gaps)
