# A lane change in a jam, round a breakdown.
defaults: [base_traffic]
name: jam
story: jam
duration: 20.0
