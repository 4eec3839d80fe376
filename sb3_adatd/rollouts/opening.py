"""
``open_envs``: create or copy the environments of an evaluation, and keep them open while episodes are collected.

A copy of a custom training environment could affect training through shared classes and modules. It is therefore
opened in a worker process, together with a copy of the policy. Functions decorated with ``runs_with_envs`` are
forwarded to that worker, so their callers do not need to know where the environments are.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Concatenate, ParamSpec, TypeVar

import gymnasium as gym
import psutil
from stable_baselines3.common.vec_env import VecEnv

from sb3_adatd.agents.agent import Agent
from sb3_adatd.agents.encoding import MAX_NUMBERS, Encoder
from sb3_adatd.agents.preprocessing import Preprocessing, parts_of
from sb3_adatd.config import EvalConfig, resolve_seed
from sb3_adatd.envs import normalizers
from sb3_adatd.envs.factory import IdFactory
from sb3_adatd.envs.layers import call_on_sub_envs, local_sub_envs, reset_episode, without_redundant_wrappers
from sb3_adatd.envs.seeding import preserving_shared_generators
from sb3_adatd.errors import CopyError, InputError
from sb3_adatd.findings import Finding, caution
from sb3_adatd.isolation.guard import tracking_new_files
from sb3_adatd.isolation.pickling import Template
from sb3_adatd.isolation.preserve_state import preserving_state
from sb3_adatd.isolation.rebuilding import plan_copies
from sb3_adatd.isolation.serialization import ENV_OPEN_TIMEOUT, Serialized, pack, read_reply, write_reply
from sb3_adatd.isolation.worker import WorkerError, borrowed_worker, heartbeat
from sb3_adatd.rollouts import copies
from sb3_adatd.rollouts.budget import GivenResets, SeedEach, SeedOnce, Starts
from sb3_adatd.rollouts.env_info import EnvInfo
from sb3_adatd.rollouts.matching import match_preprocessing
from sb3_adatd.rollouts.pools import EnvPool, FirstEnvPool, LocalPool, LockstepPool, without_normalization
from sb3_adatd.rollouts.source import (
    AS_GIVEN,
    MANY_COPIES,
    EnvSource,
    Origin,
    Place,
    Strategy,
    choose_strategy,
    find_source,
    holds_training_env,
    is_environment,
    resolve_env,
)

#: A function that receives the fraction of a collection that is done.
OnProgress = Callable[[float], None]
_P = ParamSpec("_P")
_T = TypeVar("_T")

#: A worker that is silent for this many seconds is assumed to hang.
MIN_TIMEOUT = 30.0
#: The default number of parallel environments, and the default for images and worker processes.
_N_ENVS, _N_HEAVY_ENVS = 64, 8
#: The memory that all copies of an environment may use together.
_MAX_BYTES = 400 * 2**20


@dataclass
class OpenEnvs:
    """
    The environments of one evaluation, and the agent that acts in them.

    :param seed: ``config.seed``, or the seed that was drawn instead
    :param encoder: converts raw observations to the critic's inputs
    :param is_users: the environments are the user's own objects, not copies
    :param shows_episodes: every episode would appear in the user's log or window
    :param findings: cautions and notes about the set-up
    :ivar pool: the environments. Only a function decorated with ``runs_with_envs`` may use it
    :ivar starts: how episodes are reset. The same restriction applies
    """

    agent: Agent
    config: EvalConfig
    seed: int
    env_info: EnvInfo
    strategy: Strategy
    encoder: Encoder
    is_users: bool
    shows_episodes: bool
    findings: list[Finding]
    pool: EnvPool = dataclasses.field(init=False, repr=False)
    starts: Starts = dataclasses.field(init=False, repr=False)
    worker: "_EnvWorker | None" = None


@contextlib.contextmanager
def open_envs(
    agent: Agent,
    env: Any,
    config: EvalConfig,
    *,
    seed: int | None = None,
    during_training: bool = False,
    import_modules: bool = False,
    timeout: float = MIN_TIMEOUT,
) -> Iterator[OpenEnvs]:
    """
    Open the environments. On exit, close the copies, and restore the policy, the user's objects and the generators.

    :param env: the user's argument, or an ``EnvSource`` that was sent to this process
    :param seed: replaces ``config.seed``. The user's own objects are still seeded only if the config has a seed
    :param during_training: training will continue. The training environment is never stepped, and a failure to copy
        it raises a ``CopyError``
    :param import_modules: a worker imports the user's modules, instead of receiving copies of them. Outside training
        this is tried automatically if copying fails
    :param timeout: a worker that is silent for this many seconds is assumed to hang
    """
    with contextlib.ExitStack() as stack:
        seed = resolve_seed(config.seed) if seed is None else seed
        opener = _Opener(agent, config, seed, during_training, timeout, stack)
        stack.enter_context(preserving_state(agent.policy, seed))
        findings: list[Finding] = []
        attempt = functools.partial(opener.open, env)
        envs = attempt(import_modules) if during_training else _retry_with_imports(attempt, import_modules, findings)
        envs.findings += findings
        yield envs


def runs_with_envs(function: Callable[Concatenate[OpenEnvs, _P], _T]) -> Callable[Concatenate[OpenEnvs, _P], _T]:
    """
    Decorate a module-level function of ``OpenEnvs`` so that it runs in the process that holds the environments.

    Its other arguments must be picklable, except for a keyword argument ``on_progress``.
    """

    @functools.wraps(function)
    def wrapper(envs: OpenEnvs, /, *args: _P.args, **kwargs: _P.kwargs) -> _T:
        if envs.worker is None:
            return function(envs, *args, **kwargs)
        return envs.worker.call(wrapper, args, kwargs, envs.findings)

    return wrapper


def check_memory(encoder: Encoder, n_steps: int) -> None:
    """Raise an ``InputError`` if this many encoded observations do not fit in the memory limit."""
    if n_steps > encoder.max_steps:
        raise InputError(
            f"`n_steps` × observation size is {n_steps:,} × {encoder.width:,}, which exceeds the limit of "
            f"{MAX_NUMBERS:,} numbers in memory. Use at most {encoder.max_steps:,} steps."
        )


class _SingleInstanceError(CopyError):
    """A second instance of the environment cannot be created."""


class _AgentCopyError(CopyError):
    """The agent cannot be sent to a worker process, although its environment can."""


@dataclass
class _Opener:
    """The steps of ``open_envs``. ``stack`` closes everything that they create."""

    agent: Agent
    config: EvalConfig
    seed: int
    during_training: bool
    timeout: float
    stack: contextlib.ExitStack

    def open(self, env: Any, import_modules: bool) -> OpenEnvs:
        """Choose a strategy and open the environments. If the strategy fails, choose a more cautious one."""
        if self.config.subprocesses and (envs := self._create_in_workers(env)):
            return envs
        source = env if isinstance(env, EnvSource) else find_source(self.agent, env, self.stack, self.during_training)
        why_not_copyable, policy_stays = None, False
        while True:
            strategy = choose_strategy(
                source.origin, source.env_info, self.agent, self.config, why_not_copyable, policy_stays
            )
            try:
                if strategy.place is Place.WORKER:
                    return _EnvWorker(self, source).open(import_modules)
                return self._open_here(source, strategy, import_modules)
            except _SingleInstanceError as error:
                why_not_copyable = str(error)
            except _AgentCopyError as error:
                if policy_stays:
                    raise CopyError(str(error)) from error
                policy_stays = True
            except CopyError as error:
                if source.origin in (Origin.TRAINING, Origin.COPIED):
                    raise
                name = source.env_info.identity.env
                raise InputError(
                    f"{name} cannot be sent to another process: {error}. Remove `subprocesses=True`."
                ) from error

    def _open_here(self, source: EnvSource, strategy: Strategy, import_modules: bool) -> OpenEnvs:
        """Open the environments for a policy that runs in this process."""
        findings = list(source.findings)
        if strategy.place is Place.ONE_WORKER_EACH:
            serialized, assumed = copies.serialize_sub_envs(source, import_modules)
            findings += assumed
            pool: EnvPool = self._fill(self._worker_pool(serialized), strategy)
            pool.env_info = source.env_info
        else:
            pool = self._local_pool(source, strategy, import_modules)
        pool.is_users = strategy.name == AS_GIVEN
        return self._describe(pool, strategy, source.origin, source.preprocessing, findings)

    def _create_in_workers(self, env: Any) -> OpenEnvs | None:
        """
        Call the user's function only in workers, because a simulator may allow only one instance per process.

        :return: ``None`` if ``env`` is not a function that creates a single environment
        """
        make = None if isinstance(env, EnvSource) else resolve_env(self.agent, env)
        if make is None or is_environment(make) or holds_training_env(self.agent, make):
            return None
        try:
            pool = self._worker_pool([pack(make, {})[0]])
            pool.grow(1)
            strategy = choose_strategy(Origin.MADE, pool.env_info, self.agent, self.config)
            self._fill(pool, strategy)
        except copies.ReturnsVecEnvError:
            return None
        except CopyError as error:
            raise InputError(
                f"With `subprocesses=True` the function is sent to other processes, but {error}."
            ) from error
        findings = list(make.findings) if isinstance(make, IdFactory) else []
        return self._describe(pool, strategy, Origin.MADE, Preprocessing(), findings)

    def _describe(
        self, pool: EnvPool, strategy: Strategy, origin: Origin, given: Preprocessing, findings: list[Finding]
    ) -> OpenEnvs:
        agent, config = self.agent, self.config
        preprocessing, about_spaces = match_preprocessing(agent, given, pool, self._statistics, self.during_training)
        encoder = Encoder.of(agent.policy, pool.observation_space, preprocessing, with_memory=not agent.is_foreign)
        if config.critic is None and not config.keep_transitions:
            encoder = encoder.without_critic()
        if config.n_steps is not None and config.n_eval_episodes is None:
            check_memory(encoder, config.n_steps)
        is_original = strategy.name != MANY_COPIES and (pool.is_users or origin is Origin.MADE)
        shows_episodes = is_original and pool.env_info.renders_or_logs
        envs = OpenEnvs(
            agent, config, self.seed, pool.env_info, strategy, encoder, pool.is_users, shows_episodes, findings
        )
        envs.findings += about_spaces
        envs.pool, envs.starts = pool, self._starts(pool, strategy, origin)
        return envs

    def _starts(self, pool: EnvPool, strategy: Strategy, origin: Origin) -> Starts:
        if self.config.resets is not None:
            return GivenResets(self.config.resets)
        if not strategy.seeds_each_episode:
            # The user's own object is seeded only on request. A copy only has its generators reseeded, because a
            # seeded reset may build another environment than training's, such as a new maze.
            may_seed = self.config.seed is not None if pool.is_users else origin is Origin.MADE
            return SeedOnce(self.seed) if may_seed else Starts()
        if pool.env_info.seeds_slowly and self.during_training:  # early episodes take less time than loading the ROM
            return SeedOnce(self.seed)
        return SeedEach(self.seed)

    def _worker_pool(self, serialized: list[Serialized]) -> copies.WorkerPool:
        return self.stack.enter_context(contextlib.closing(copies.WorkerPool(serialized, self.seed, self.timeout)))

    def _fill(self, pool: copies.WorkerPool, strategy: Strategy) -> copies.WorkerPool:
        max_envs = (self.config.n_envs or _N_HEAVY_ENVS) if strategy.name == MANY_COPIES else 1
        pool.grow(_round_down(max_envs, pool.n_sub_envs))
        indices = range(pool.size)
        pool.run(normalizers.freeze, indices, [self._statistics_for(index % pool.n_sub_envs) for index in indices])
        return pool

    def _local_pool(self, source: EnvSource, strategy: Strategy, import_modules: bool) -> EnvPool:
        if source.origin is Origin.COPIED:
            self.stack.enter_context(tracking_new_files())
            copies.prepare_copy(source.env, self.seed, self.stack, with_code=True)
        elif not source.env_info.is_builtin:
            is_second_env = self.agent.is_live and not holds_training_env(self.agent, source.env)
            seed = None if strategy.name == AS_GIVEN and self.config.seed is None else self.seed
            self.stack.enter_context(
                preserving_shared_generators(source.env, self.agent.env if is_second_env else None, seed)
            )

        if source.origin is Origin.TRAINING:
            return self._pool_of_copies(source, strategy, import_modules)
        if strategy.name != MANY_COPIES:
            return self._pool_of_source(source)
        try:
            if source.make is not None:
                return self._pool_of_instances(source, source.make)
            return self._pool_of_copies(source, strategy, import_modules)
        except CopyError as error:
            raise _SingleInstanceError(str(error)) from error

    def _pool_of_source(self, source: EnvSource) -> EnvPool:
        env, env_info = source.env, source.env_info
        n_sub_envs = env.num_envs if isinstance(env, VecEnv) else 1
        self.stack.callback(_unfreeze, env)
        call_on_sub_envs(env, normalizers.freeze, [self._statistics_for(index) for index in range(n_sub_envs)])
        if not isinstance(env, VecEnv):
            return LocalPool(env_info, [env])
        if source.origin is Origin.COPIED and env_info.is_separable:
            return LocalPool(env_info, [without_redundant_wrappers(sub_env) for sub_env in local_sub_envs(env)])
        self.stack.enter_context(without_normalization(env))
        return (LockstepPool if self.config.resets is None else FirstEnvPool)(env_info, env)

    def _pool_of_copies(self, source: EnvSource, strategy: Strategy, import_modules: bool) -> EnvPool:
        env_info = source.env_info
        if env_info.has_workers:
            serialized = copies.serialize_sub_envs(source, import_modules)[0]
            originals = [self.stack.enter_context(sub_env.opened())[0] for sub_env in serialized]
        else:
            originals = local_sub_envs(source.env)
        templates = [Template(env, plan_copies([env.unwrapped], may_construct=False).reductions) for env in originals]
        self.stack.enter_context(tracking_new_files())  # only has an effect in a worker

        def make_copy(index: int) -> gym.Env:
            env = templates[index % len(templates)].copy()
            copies.prepare_copy(env, self.seed + index, self.stack, with_code=False, is_builtin=env_info.is_builtin)
            return self._frozen(env, index % len(templates))

        envs = [make_copy(index) for index in range(len(templates))]
        may_merge = len(envs) > 1 and env_info.is_builtin and not self._has_images
        if may_merge and copies.are_identical(envs, env_info.monitored):
            envs, templates = envs[:1], templates[:1]
        size = len(envs)
        if strategy.name == MANY_COPIES:
            size = self._pool_size(len(envs), max(template.size for template in templates))
        return LocalPool(env_info, envs, size, make_copy)

    def _pool_of_instances(self, source: EnvSource, make: Callable[[], gym.Env]) -> EnvPool:
        memory_before = psutil.Process().memory_info().rss
        try:
            second = make()
        except Exception as error:
            raise CopyError(f"creating a second instance failed ({error})") from error
        if second.unwrapped is source.env.unwrapped:
            raise CopyError("the function returns the same instance each time")
        self.stack.callback(second.close)
        bytes_each = 0
        if not source.env_info.is_builtin:  # a compiled simulator hides its size, and may connect at its first reset
            reset_episode(second, {"seed": self.seed}, source.env_info.monitored)
            bytes_each = psutil.Process().memory_info().rss - memory_before
        unused = [second]

        def make_instance(index: int) -> gym.Env:
            if unused:
                return self._frozen(unused.pop(), 0)
            env = make()
            self.stack.callback(env.close)
            return self._frozen(env, 0)

        return LocalPool(source.env_info, [self._frozen(source.env, 0)], self._pool_size(1, bytes_each), make_instance)

    def _frozen(self, env: gym.Env, sub_env_index: int) -> gym.Env:
        """Give an environment of our own the training statistics, and remove the wrappers that only cost time."""
        normalizers.freeze(env, self._statistics_for(sub_env_index))
        return without_redundant_wrappers(env)

    def _pool_size(self, n_sub_envs: int, bytes_each: float) -> int:
        default = min(_N_HEAVY_ENVS if self._has_images else _N_ENVS, int(_MAX_BYTES / max(bytes_each, 1)))
        return _round_down(self.config.n_envs or default, n_sub_envs)

    @property
    def _has_images(self) -> bool:
        parts = parts_of(self.agent.policy.observation_space).values()
        return any(len(getattr(part, "shape", None) or ()) == 3 for part in parts)

    @functools.cached_property
    def _statistics(self) -> list[list[normalizers.Statistics]]:
        return copies.training_statistics(self.agent)

    def _statistics_for(self, sub_env_index: int) -> list[normalizers.Statistics]:
        return self._statistics[sub_env_index % len(self._statistics)] if self._statistics else []


class _EnvWorker:
    """A worker process that holds copies of the agent and the training environment."""

    def __init__(self, opener: _Opener, source: EnvSource) -> None:
        self._opener = opener
        self._source = source
        self._stack = opener.stack.enter_context(contextlib.ExitStack())

    def open(self, import_modules: bool) -> OpenEnvs:
        """Send the copies to a worker and open them there. Copies that were opened earlier are closed."""
        opener = self._opener
        self._stack.close()
        self._import_modules = import_modules
        with contextlib.ExitStack() as stack:
            self._worker = stack.enter_context(borrowed_worker())  # first, so that it starts while we copy
            source, reductions = copies.portable_source(self._source, import_modules)
            try:
                arguments = copies.portable_agent(opener.agent), source, opener.config, opener.seed
                serialized, self._code = pack(arguments, reductions, import_modules)
            except CopyError as error:
                pack(source, reductions, import_modules)  # this raises if the environment is the cause
                raise _AgentCopyError(str(error)) from error
            stack.callback(self._close)
            fields = self._request(_open_hosted, serialized, opener.during_training, opener.timeout)
            self._stack.push(stack.pop_all())
        envs = OpenEnvs(opener.agent, opener.config, opener.seed, **fields, worker=self)
        envs.findings += copies.rebuilt_caution(self._source, serialized.imported)
        return envs

    def call(self, function: Callable[..., Any], args: Any, kwargs: Any, findings: list[Finding]) -> Any:
        """Call a function on the worker's ``OpenEnvs``. A copy may only prove incomplete when it is stepped."""
        on_progress = kwargs.get("on_progress")
        if on_progress is not None:
            kwargs["on_progress"] = heartbeat

        def attempt(import_modules: bool) -> Any:
            if import_modules != self._import_modules:
                self.open(import_modules)
            return self._request(_call_hosted, function, args, kwargs, on_progress=on_progress)

        if self._opener.during_training:
            return attempt(self._import_modules)
        return _retry_with_imports(attempt, self._import_modules, findings)

    def _request(self, function: Callable[..., bytes], *args: Any, on_progress: OnProgress | None = None) -> Any:
        self._worker.send(function, *args)
        try:
            return read_reply(self._worker.receive(self._opener.timeout, on_progress), self._code)
        except (InputError, CopyError, WorkerError):
            raise
        except Exception as error:
            if self._opener.during_training:  # only this evaluation fails, and the next one tries a new copy
                raise
            raise CopyError(f"its copy failed with {type(error).__name__}: {error}") from error

    def _close(self) -> None:
        if self._worker.is_usable:
            self._worker.send(_close_hosted)
            with contextlib.suppress(Exception):
                self._worker.receive(self._opener.timeout)


class _Hosted:
    """The state of an ``_EnvWorker`` process. ``code`` lists the user's classes and functions that were copied."""

    envs: OpenEnvs
    code: list[Any]
    stack = contextlib.ExitStack()


def _open_hosted(serialized: Serialized, during_training: bool, timeout: float) -> bytes:
    heartbeat(quiet_for=ENV_OPEN_TIMEOUT)
    (agent, source, config, seed), _Hosted.code = _Hosted.stack.enter_context(serialized.opened())
    _Hosted.stack.enter_context(preserving_state(agent.policy, seed))
    opener = _Opener(agent, config, seed, during_training, timeout, _Hosted.stack)
    envs = _Hosted.envs = opener.open(source, serialized.imports_code)
    names = "env_info", "strategy", "encoder", "is_users", "shows_episodes", "findings"
    return write_reply({name: getattr(envs, name) for name in names}, _Hosted.code)


def _call_hosted(function: Callable[..., Any], args: Any, kwargs: Any) -> bytes:
    heartbeat(quiet_for=ENV_OPEN_TIMEOUT)
    return write_reply(function(_Hosted.envs, *args, **kwargs), _Hosted.code)


def _close_hosted() -> None:
    _Hosted.stack.close()
    _Hosted.envs = _Hosted.code = None  # type: ignore[assignment]


def _retry_with_imports(attempt: Callable[[bool], _T], import_modules: bool, findings: list[Finding]) -> _T:
    """Call ``attempt(import_modules)``. If copying fails, try again with the user's modules imported."""
    try:
        return attempt(import_modules)
    except CopyError as error:
        cause = error
    if not import_modules:
        with contextlib.suppress(CopyError):
            result = attempt(True)
            message = (
                f"Your modules could not be copied with the environment, because {cause}. They were imported again, so "
                "the copy may lack changes that your script made to them."
            )
            findings.append(caution("imported-code", message, "If it made any, pass the environment explicitly."))
            return result
    raise InputError(
        f"The training environment cannot be used twice: it cannot be copied, because {cause}. Pass it, or a second "
        "instance: evaluate(model, env) uses the environment that it is given."
    ) from cause


def _round_down(n_envs: int, n_sub_envs: int) -> int:
    """Return the largest multiple of ``n_sub_envs`` up to ``n_envs``, and at least ``n_sub_envs``."""
    return max(n_envs // n_sub_envs, 1) * n_sub_envs


def _unfreeze(env: gym.Env | VecEnv) -> None:
    with contextlib.suppress(RuntimeError):  # a dead worker has been reported already
        call_on_sub_envs(env, normalizers.unfreeze)
