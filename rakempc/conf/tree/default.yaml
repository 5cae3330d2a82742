# A comb of about 70 nodes, unless the policy, its parts or another key call for a fan.
defaults: [base_tree]
name: default
