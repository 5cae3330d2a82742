# @package _global_
# The benchmark: ten stories, on common seeds.
episodes: 200
report: true
sweep:
  env: [cut_in, merge, crossing, left_turn, parked_van, dense_merge, jam, overtake, crowd, reveal]
  policy: [tree, guarded, nominal, idm]
