# A fan of about 100 nodes: two road users, eight scenarios.
defaults: [base_tree]
name: fan
shape: fan
