# The Ray cluster that this machine is part of.
defaults: [base_cluster]
name: joined
address: auto
