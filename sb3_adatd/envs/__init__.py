"""Making and inspecting environments, and the paper's own two."""

from sb3_adatd.envs.navigation import Navigation
from sb3_adatd.envs.random_mdp import ExactSolution, RandomMDP

__all__ = ["ExactSolution", "Navigation", "RandomMDP"]
