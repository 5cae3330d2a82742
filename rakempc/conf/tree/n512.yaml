# About 512 nodes.
defaults: [base_tree]
name: n512
steps: 32
depth: 3
max_nodes: 512
