"""The functions that run a whole solve."""
