# About 128 nodes.
defaults: [base_tree]
name: n128
steps: 17
max_nodes: 128
