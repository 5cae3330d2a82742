"""Solver benchmarks, beside IPOPT and HPIPM where casadi is installed."""
