# A fan of about 512 nodes.
defaults: [base_tree]
name: n512
shape: fan
steps: 32
depth: 3
max_nodes: 512
branch_times: [0.5, 1.25, 2.0, 2.75]
