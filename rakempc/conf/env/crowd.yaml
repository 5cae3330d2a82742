# A crowd at a crossing.
defaults: [base_traffic]
name: crowd
story: crowd
duration: 16.0
