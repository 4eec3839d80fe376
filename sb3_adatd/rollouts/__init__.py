"""Collecting experience, from a pool or from training."""
