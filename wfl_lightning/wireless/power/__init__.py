"""The power-control problem and its solvers."""
