# One plan for the likeliest future, which keeps clear of the others for model.guard_time.
defaults: [base_policy]
name: guarded
kind: guarded
weights:
  offset: 1.41
  acceleration: 0.61
  collision: 215.0
  discomfort: 69.0
  oncoming: 6.5
model:
  vehicle_prior: [0.5, 0.05, 0.43, 0.02]
  pedestrian_prior: [0.8, 0.05, 0.08, 0.07]
  velocity_noise: 0.07
  margin_along: 0.42
  headway: 0.008
  likely_share: 0.5
  guard_time: 1.73
  guard_fade: 0.085
  conviction: 1.4
  hidden_hazard: 0.11
  courtesy: 1.95
  anticipation: 0.53
  blocked_time: 0.72
  pull_out_room: 0.92
