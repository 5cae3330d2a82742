# 71 nodes: two road users, five scenarios.
defaults: [base_tree]
name: default
