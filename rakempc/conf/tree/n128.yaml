# A fan of about 128 nodes.
defaults: [base_tree]
name: n128
shape: fan
steps: 17
max_nodes: 128
branch_times: [0.5, 1.25, 2.0, 2.75]
