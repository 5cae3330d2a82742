# @package _global_
# Closed-loop throughput by tree size, back end, method, batch and actor count.
episodes: 8
report: true
env:
  duration: 2.0
cluster:
  rounds: 5
sweep:
  tree: [n128, n512, n2048, n8192]
  solver.backend: [native, xla]
  solver.method: [sequential, rake_compress]
  cluster.batch: [1, 4]
  cluster.actors: [1, 2]
