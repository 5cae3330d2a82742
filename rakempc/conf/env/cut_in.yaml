# A slower car may cut in, the lead car may brake, a cyclist may enter.
defaults: [base_traffic]
name: cut_in
story: cut_in
