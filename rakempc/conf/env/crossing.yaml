# A pedestrian may step out.
defaults: [base_traffic]
name: crossing
story: crossing
