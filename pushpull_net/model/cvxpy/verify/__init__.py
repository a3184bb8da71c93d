"""Checks the scenario against CVXPY's own values, so that a fault in the translation gives no wrong answer.

A *point* has a number for each symbol. `points` draws one, `evaluation` has CVXPY's values there, `compiled` has
ours, and `comparison` names where they differ. `original` has CVXPY's values of a problem that was restated.
"""
