# One plan for the likeliest future, which keeps clear of the others for model.guard_time.
defaults: [base_policy]
name: guarded
kind: guarded
model: {likely_share: 0.25, guard_time: 1.5, guard_fade: 0.3}
