# An on-ramp beside dense traffic, where a gap must be asked for.
defaults: [base_traffic]
name: dense_merge
story: dense_merge
duration: 14.0
