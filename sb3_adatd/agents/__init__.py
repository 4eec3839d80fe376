"""Everything that knows Stable-Baselines3: loading agents, acting, and collecting their experience."""
