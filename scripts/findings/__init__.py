"""The parts of ``benchmark_findings.py``."""
