# No branching.
defaults: [base_tree]
name: chain
depth: 0
