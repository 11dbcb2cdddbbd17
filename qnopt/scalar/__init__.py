"""Minimization in one variable, for `qnopt.minimize_scalar` and for the line searches."""
