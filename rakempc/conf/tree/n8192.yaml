# A fan of about 8192 nodes.
defaults: [base_tree]
name: n8192
shape: fan
steps: 88
depth: 4
width: 4
max_nodes: 8192
branch_times: [0.5, 1.25, 2.0, 2.75]
