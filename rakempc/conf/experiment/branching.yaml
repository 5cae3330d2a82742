# @package _global_
# Does branching pay? Six policies in three envs, on common seeds.
episodes: 200
report: true
sweep:
  env: [cut_in, merge, crossing]
  policy: [tree, cvar, guarded, nominal, robust, idm]
