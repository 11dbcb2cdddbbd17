"""Curvature models: each turns the steps taken so far into the next direction."""
