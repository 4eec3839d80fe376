"""The critics' updates alone."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from sklearn.preprocessing import FunctionTransformer

from sb3_adatd import AdaTD, LinearCritic, MLPCritic, TileCoder, Transitions
from speed.bench import Bench, Row, collect, rate


def _sparse_updates(data: Transitions, phi: Any, radius: float | None = None) -> Callable[[], float]:
    """``partial_fit`` on features that were computed beforehand, and are looked up by row."""
    rows = np.arange(len(data) + 1)[:, None]
    indexed = Transitions(rows[:-1], data.rewards, rows[1:], data.terminated, data.truncated)
    lookup = FunctionTransformer(lambda k: phi[k[:, 0]])
    return rate(lambda: len(LinearCritic(lookup, rule=AdaTD(3.0, radius=radius)).partial_fit(indexed).td_errors_))


def _tiles(data: Transitions, **settings: Any) -> Any:
    return TileCoder(16, **settings).fit_transform(np.concatenate([data.obs, data.next_obs[-1:]]))


def _against_swifttd(bench: Bench, env: str) -> Row:
    what = f"Sparse AdaTD(0.9) against `swifttd`, which does more in an update, {env}"
    try:
        from swifttd import SwiftTDBinaryFeatures
    except ImportError:
        return what, "skipped", "swifttd is not installed"
    data = collect(bench.agent(env))
    phi = _tiles(data)
    steps = list(zip(phi.indices.reshape(-1, 16).tolist(), data.rewards.tolist(), strict=False))

    def theirs() -> int:
        learner = SwiftTDBinaryFeatures(phi.shape[1], 0.9, 1e-2, 0.99, 1e-5, 0.1, 0.999, 1e-3, 1e-10)
        for active, reward in steps:
            learner.step(active, reward)
        return len(steps)

    ours, other = bench.medians(_sparse_updates(data, phi), rate(theirs))
    return what, f"{ours / other:.1f}×", f"{ours:,.0f} and {other:,.0f} updates/s"


def updates(bench: Bench) -> Iterator[Row]:
    data = collect(bench.agent("Acrobot-v1"))
    small, large = (_tiles(data, n_tiles=8, max_features=2**bits) for bits in (12, 20))
    _sparse_updates(data, small)()
    yield from (_against_swifttd(bench, env) for env in ("MountainCar-v0", "Acrobot-v1"))
    for label, radius in (("off", None), ("on", 10.0)):
        few, many = bench.medians(_sparse_updates(data, small, radius), _sparse_updates(data, large, radius))
        what = f"Time for 2^20 features against 2^12, projection {label}"
        yield what, f"{few / many:.2f}×", f"{many:,.0f} and {few:,.0f} updates/s"

    def one_by_one() -> int:
        nn = torch.nn
        network = nn.Sequential(nn.Linear(6, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
        for state in torch.as_tensor(data.obs[:2000]):
            network(state).backward()
        return 2000

    MLPCritic().partial_fit(data[:500])
    batched, single = bench.medians(
        rate(lambda: len(MLPCritic(rule=AdaTD(1.0)).partial_fit(data).td_errors_)), rate(one_by_one)
    )
    what = "MLP in batches against a bare forward and backward pass per transition"
    yield what, f"{batched / single:.0f}×", f"{batched:,.0f} and {single:,.0f} transitions/s"
