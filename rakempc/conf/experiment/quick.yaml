# @package _global_
# Does the tree beat a tuned chain? Five stories of the suite, which `make run` runs.
episodes: 300
report: true
sweep:
  env: [cut_in, crossing, dense_merge, jam, overtake]
  policy: [tree, guarded]
