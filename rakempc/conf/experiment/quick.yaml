# @package _global_
# A small version of `branching`, which `make run` runs.
episodes: 40
report: true
sweep:
  env: [cut_in, merge, crossing]
  policy: [tree, guarded, nominal, robust, idm]
