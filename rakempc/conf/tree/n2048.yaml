# About 2048 nodes.
defaults: [base_tree]
name: n2048
steps: 56
depth: 3
width: 4
max_nodes: 2048
