# Tunes the five MPC policies with equal budgets: rakempc tune examples/tune_policies.yaml
episodes: 400
seed: 2000000
report: true
sweep:
  env: [cut_in, merge, crossing]
  policy: [tree, cvar, guarded, nominal, robust]
tune:
  trials: 48
  fresh_episodes: 2000
  winners: 4
  maximize: progress
  minimize: collided
  space:
    policy.weights.collision: tag(log, interval(20, 2000))
    policy.model.margin_along: interval(0, 4)
    policy.model.margin_across: interval(0, 1.2)
    policy.model.headway: interval(0, 1)
    policy.model.guard_time: interval(0.6, 3)
    policy.model.likely_share: interval(0.1, 1)
    policy.alpha: interval(0.1, 1)
