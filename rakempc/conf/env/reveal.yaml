# The van ahead may swerve, and reveal a stopped car.
defaults: [base_traffic]
name: reveal
story: reveal
duration: 10.0
