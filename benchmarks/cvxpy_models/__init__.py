"""Models as their fields write them in CVXPY, with made-up data. Each function takes a random generator."""

from benchmarks.cvxpy_models import control, energy, finance, imaging, learning, networks, signals, sizing
from benchmarks.cvxpy_models.judging import MODELS

__all__ = ["MODELS", "control", "energy", "finance", "imaging", "learning", "networks", "signals", "sizing"]
