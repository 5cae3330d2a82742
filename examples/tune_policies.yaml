# Tunes the five MPC policies with equal budgets: rakempc tune examples/tune_policies.yaml
episodes: 300
seed: 2000000
report: true
sweep:
  env: [cut_in, merge, crossing]
  policy: [tree, cvar, guarded, nominal, robust]
tune:
  trials: 40
  fresh_episodes: 2000
  winners: 4
  maximize: progress
  minimize: collided
  at_most: {collided: 0.03}
  space:
    policy.weights.collision: tag(log, interval(25, 800))
    policy.model.margin_along: interval(0, 2)
    policy.model.margin_across: interval(0.1, 0.8)
    policy.model.headway: interval(0, 0.4)
    policy.model.guard_time: interval(0.6, 2.4)
    policy.model.guard_fade: interval(0, 0.8)
    policy.model.tooth_share: tag(log, interval(0.3, 8))
    policy.model.conviction: tag(log, interval(0.5, 40))
    policy.alpha: interval(0.1, 1)
