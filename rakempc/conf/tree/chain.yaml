# No branching.
defaults: [base_tree]
name: chain
shape: fan
depth: 0
