"""Bounds and general constraints."""
