"""The closed loop, metrics, statistics, reports, benchmarks and the command line."""
