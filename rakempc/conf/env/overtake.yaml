# A parked car, to be passed against oncoming traffic.
defaults: [base_traffic]
name: overtake
story: overtake
duration: 16.0
