"""The parts of ``benchmark_accuracy.py``."""
