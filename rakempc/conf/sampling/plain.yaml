# Each episode is drawn as its env says.
defaults: [base_sampling]
name: plain
