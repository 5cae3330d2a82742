# A comb of about 70 nodes, unless the policy, its parts or another key call for a fan.
defaults: [base_tree]
name: default
horizon: 3.2  # 4 if a fan's keys are set, and this is not
