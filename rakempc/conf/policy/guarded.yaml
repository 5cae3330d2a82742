# One plan for the likeliest future, which keeps clear of the others for model.guard_time.
defaults: [base_policy]
name: guarded
kind: guarded
