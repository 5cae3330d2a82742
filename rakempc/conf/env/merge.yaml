# An on-ramp, where the main-road driver may or may not give way.
defaults: [base_traffic]
name: merge
story: merge
