# SUMO's traffic, in our town unless env.network is set.
defaults: [base_sumo]
name: sumo
