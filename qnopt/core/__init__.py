"""What every method shares: the problem, the state, the stopping rule, the loop."""
