"""Scores, derivatives, solvers and influence values, on the orthonormal columns."""
