"""Copy an environment that is in use, wrappers and settings included, without touching it."""

import gymnasium as gym

from sb3_adatd.simulators.layers import layers_of, traits_of
from sb3_adatd.simulators.pickling import CopyError, Frozen
from sb3_adatd.simulators.rebuilding import rebuilding
from sb3_adatd.simulators.state import Survey


class Snapshot:
    """
    An environment's state. Calling it gives a new environment in that state.

    :param may_construct: whether a user's own constructor may be run, where the environment cannot be pickled
    :ivar assumed: the attributes that a copy has from its constructor, and not from the original
    :ivar size: about how many bytes a copy holds
    """

    def __init__(self, env: gym.Env, may_construct: bool) -> None:
        self.traits, self.assumed = traits_of(env), list[str]()
        self.size = Survey.of(env).size
        try:
            self._frozen = Frozen(env)
        except CopyError:
            try:
                reduction, self.assumed = rebuilding(env.unwrapped, may_construct)
                self._frozen = Frozen(env, {id(env.unwrapped): reduction})
            except CopyError as error:
                raise CopyError(f"{self.traits.label} cannot be copied, since {error}") from error

    def __call__(self) -> gym.Env:
        env = self._frozen.thaw()
        layers = layers_of(env)
        if getattr(layers[-1], "render_mode", None) == "human":
            layers[-1].render_mode = None
        # A copy opened nothing, so what it would close or delete is the original's.
        for layer in layers[:-1] if self.assumed else layers:
            layer.close = layer.env.close if self.assumed else _nothing
        return env


def _nothing() -> None:
    pass
