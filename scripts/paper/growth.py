"""How fast AdaTD's v grows, and how fast θ nears θ*, for sparse and for dense features on the random MDP."""

import numpy as np

from paper.tasks import episodes
from sb3_adatd import AdaTD, LinearCritic, Transitions
from sb3_adatd.envs import RandomMDP


def feature_sets() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    sparse = RandomMDP().aggregation_features()
    dense = rng.random(sparse.shape)
    return {
        "sparse": sparse,
        "sparse, rotated to be dense": sparse @ np.linalg.qr(rng.normal(size=(10, 10)))[0],
        "dense random": dense / np.linalg.norm(dense, axis=1, keepdims=True),
    }


def growth(rule: AdaTD, gamma: float, n_steps: int, n_runs: int) -> list[dict[str, object]]:
    """ν is the slope of log v against log k, over the last decade of steps."""
    assert rule.eta != "auto"
    marks = np.geomspace(n_steps / 10, n_steps, 8).astype(int)
    runs = [episodes({"env": "RandomMDP", "policy": "uniform"}, n_steps // 100, seed) for seed in range(n_runs)]
    rows: list[dict[str, object]] = []
    for name, phi in feature_sets().items():
        target = RandomMDP().solve(gamma=gamma).fixed_point(phi)
        v, distance = np.zeros((2, len(marks)))
        for run in runs:
            data = Transitions(phi[run.obs], run.rewards, phi[run.next_obs], run.terminated, run.truncated)
            critic = LinearCritic(rule=rule, gamma=gamma, lam=0.0)
            for k, (start, stop) in enumerate(zip([0, *marks], marks, strict=False)):
                critic.partial_fit(data[start:stop])
                v[k] += ((rule.eta / critic.step_size_) ** 2 - rule.delta) / n_runs
                distance[k] += np.sum((critic.coef_ - target) ** 2) / n_runs
        nu = np.polyfit(np.log(marks), np.log(v), 1)[0]
        last = np.log(v[-1] / v[-2]) / np.log(marks[-1] / marks[-2])
        rows.append({"features": name, "nu": nu, "nu_at_the_end": last, "final_squared_distance": distance[-1]})
    return rows
