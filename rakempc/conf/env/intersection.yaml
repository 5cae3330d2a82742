# highway-env's unprotected left turn.
defaults: [base_highway]
name: intersection
scenario: intersection-v0
destination: o1
duration: 20.0
