"""The update rules as the paper writes them, in plain NumPy. Nothing here comes from the package."""

import numpy as np


def run_rule(value_and_gradient, theta, data, gamma, lam, eta, beta=None, delta=None, radius=None, batch_size=1):
    """TD(λ) if ``beta`` is None, else AdaTD(λ). Return θ, the TD errors and the last step size."""
    theta = np.array(theta, dtype=float)
    z, m, v = np.zeros_like(theta), np.zeros_like(theta), 0.0
    batch, errors, step = [], [], eta
    for s, r, s_next, terminated, truncated in zip(
        data.obs, data.rewards, data.next_obs, data.terminated, data.truncated, strict=True
    ):
        value, gradient = value_and_gradient(theta, s)
        z = gamma * lam * z + gradient
        e = r + gamma * (0.0 if terminated else value_and_gradient(theta, s_next)[0]) - value
        errors.append(e)
        batch.append(e * z)
        if terminated or truncated:
            z = np.zeros_like(theta)
        if len(batch) == batch_size:
            g, batch = np.mean(batch, axis=0), []
            if beta is None:
                theta = theta + eta * g
            else:
                m = beta * m + (1 - beta) * g
                v = v + g @ g
                step = eta / np.sqrt(v + delta)
                theta = theta + step * m
            if radius is not None and np.linalg.norm(theta) > radius:
                theta = theta * radius / np.linalg.norm(theta)
    return theta, np.array(errors), step


def linear(theta, phi):
    return phi @ theta, phi
