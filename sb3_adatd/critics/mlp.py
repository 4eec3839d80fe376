"""A ReLU network as the value function, with real eligibility traces."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch

from sb3_adatd.critics.base import Critic, Steps, Work
from sb3_adatd.critics.kernels import IN_BATCH, G, M, Z, apply_rule, batch_weights
from sb3_adatd.errors import InputError, check_count
from sb3_adatd.rules import ALRR, Rule

_Layers = list[tuple[torch.Tensor, torch.Tensor]]


class MLPCritic(Critic):
    """
    A multilayer perceptron, where φ(s) becomes ∇V(s) and the norms run over all parameters together.

    ``coef_`` holds the parameters as one vector: for each layer its weights, as (inputs, outputs), and then
    its biases. The last layer starts at zero, so V does too.

    :param net_arch: the widths of the hidden layers
    :param rule: ``AdaTD`` or ``TD``; ``None`` means ``AdaTD()``
    :param gamma: γ, the discount
    :param lam: λ, the decay of the trace
    :param batch_size: how many semi-gradients are averaged into one update
    :param n_passes: about how many passes ``fit`` makes, or ``None`` to go by the amount of data
    :param dtype: the network's precision, ``"float32"`` or ``"float64"``
    :param random_state: the seed of the first weights, and of ``fit``'s shuffling
    """

    #: What it needs to predict, without what it needs to go on learning.
    saved_attributes = (
        "net_arch",
        "dtype",
        "coef_",
        "intercept_",
        "n_features_in_",
        "input_mean_",
        "input_scale_",
        "output_scale_",
    )
    _work = Work(600_000, 8, 60)

    def __init__(
        self,
        net_arch: Sequence[int] = (64, 64),
        *,
        rule: Rule | None = None,
        gamma: float = 0.99,
        lam: float = 0.9,
        batch_size: int = 128,
        n_passes: int | None = None,
        dtype: str = "float32",
        random_state: int | None = 0,
    ) -> None:
        self.net_arch = net_arch
        self.rule = rule
        self.gamma = gamma
        self.lam = lam
        self.batch_size = batch_size
        self.n_passes = n_passes
        self.dtype = dtype
        self.random_state = random_state

    def check_settings(self) -> None:
        super().check_settings()
        if isinstance(self.rule, ALRR):
            raise InputError("ALRR is a rule for linear critics. Give MLPCritic AdaTD or TD.")
        if not isinstance(self.net_arch, list | tuple):
            raise InputError(f"net_arch must be a list of layer widths, not {self.net_arch!r}.")
        if self.dtype not in ("float32", "float64"):
            raise InputError(f"dtype must be 'float32' or 'float64', not {self.dtype!r}.")
        for width in self.net_arch:
            check_count("Each width in net_arch", width)

    def _start(self, states: np.ndarray, returns: np.ndarray, spread: float | None) -> float:
        self.input_mean_, self.input_scale_ = np.zeros(states.shape[1]), np.ones(states.shape[1])
        self.output_scale_ = spread or 1.0
        if spread:
            spans = states.max(axis=0).astype(float) - states.min(axis=0)
            self.input_mean_ = states.mean(axis=0, dtype=float)
            self.input_scale_ = np.where(spans > 0, np.maximum(states.std(axis=0, dtype=float), spans / 20), np.inf)

        rng = np.random.default_rng(self.random_state)
        parts = []
        for n_in, n_out in self._shapes():
            parts += [rng.normal(0, math.sqrt(2 / n_in), n_in * n_out), rng.uniform(-1, 1, n_out) / math.sqrt(n_in)]
        parts[-2][:] = parts[-1][:] = 0
        self.coef_ = np.concatenate(parts, dtype=self.dtype)
        self._first = self.coef_.copy()
        self._vectors = np.zeros((4, len(self.coef_)), self.dtype)
        return 2.0  # inputs and outputs are scaled, so one size suits all

    def _shapes(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise([self.n_features_in_, *self.net_arch, 1]))

    def _layers(self, vector: np.ndarray) -> _Layers:
        """Views of a parameter vector, layer by layer."""
        shapes = self._shapes()
        parts = torch.from_numpy(vector).split([size for n_in, n_out in shapes for size in (n_in * n_out, n_out)])
        return [(parts[2 * k].view(shape), parts[2 * k + 1]) for k, shape in enumerate(shapes)]

    def _inputs(self, states: np.ndarray) -> np.ndarray:
        return ((states - self.input_mean_) / self.input_scale_).astype(self.dtype)

    def _values(self, inputs: np.ndarray) -> np.ndarray:
        layers = self._layers(self.coef_)
        chunks = [_forward(layers, chunk)[-1] for chunk in torch.from_numpy(inputs).split(2048)]
        return self.output_scale_ * torch.cat(chunks).double().numpy().ravel()

    @torch.inference_mode()
    def _learn(self, steps: Steps, order: np.ndarray) -> np.ndarray:
        s, totals = self._settings(), self._totals
        z, m, g = self._vectors[Z], self._vectors[M], self._vectors[G]
        layers, into_g, into_z = self._layers(self.coef_), self._layers(g), self._layers(z)
        errors = np.empty(len(order))
        done = 0
        while done < len(order):
            rows = order[done : done + s.batch_size - int(totals[IN_BATCH])]
            n = len(rows)
            both = np.concatenate([rows, steps.following[rows]])
            *hidden, values = _forward(layers, torch.from_numpy(steps.inputs[both]))
            value, next_value = values.numpy().reshape(2, n)
            e = steps.rewards[rows] / self.output_scale_ + s.gamma * ~steps.terminated[rows] * next_value - value
            errors[done : done + n] = e

            # With θ held, both Σ e·z and the trace that is handed on are weighted sums of the same gradients.
            for_g, for_z, carried_to_g, carried_to_z = batch_weights(e, steps.ends[rows], s.gamma * s.lam)
            g += carried_to_g * z
            z *= carried_to_z
            _add_gradients(layers, [x[:n] for x in hidden], [(for_g, into_g), (for_z, into_z)])
            done += n
            totals[IN_BATCH] += n
            if totals[IN_BATCH] >= s.batch_size:
                apply_rule(self.coef_, m, g, totals, s, 0.0)
                if not math.isfinite(totals.sum()):
                    break
        self._record_step_size(s)
        return self.output_scale_ * errors[:done]

    def _wanted_eta(self) -> float:
        return 0.8 * float(np.linalg.norm(self.coef_ - self._first))


def _forward(layers: _Layers, x: torch.Tensor) -> list[torch.Tensor]:
    """The input of each layer, and then the values."""
    outputs = [x]
    for weights, biases in layers[:-1]:
        outputs.append(torch.addmm(biases, outputs[-1], weights).relu_())
    return [*outputs, torch.addmm(layers[-1][1], outputs[-1], layers[-1][0])]


def _add_gradients(layers: _Layers, inputs: list[torch.Tensor], sums: list[tuple[np.ndarray, _Layers]]) -> None:
    """Add Σ_k weight_k·∇V(s_k) to each of ``sums``. One backward sweep serves all, where autograd takes one each."""
    slopes = inputs[0].new_ones(len(inputs[0]), 1)
    columns = [torch.from_numpy(weights[:, None]).to(slopes.dtype) for weights, _ in sums]
    for depth in reversed(range(len(layers))):
        for column, (_, into) in zip(columns, sums, strict=True):
            weighted = slopes * column
            into[depth][0].addmm_(inputs[depth].T, weighted)
            into[depth][1].add_(weighted.sum(dim=0))
        if depth:
            slopes = (slopes @ layers[depth][0].T).mul_(inputs[depth].sign())
