# A private Ray on this machine, with an actor on every GPU, or else on every core.
defaults: [base_cluster]
name: default
