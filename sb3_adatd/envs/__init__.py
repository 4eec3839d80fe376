"""The paper's own environments."""

from sb3_adatd.envs.navigation import Navigation
from sb3_adatd.envs.random_mdp import ExactSolution, RandomMDP

__all__ = ["ExactSolution", "Navigation", "RandomMDP"]
