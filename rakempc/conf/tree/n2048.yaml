# A fan of about 2048 nodes.
defaults: [base_tree]
name: n2048
shape: fan
steps: 56
depth: 3
width: 4
max_nodes: 2048
branch_times: [0.5, 1.25, 2.0, 2.75]
