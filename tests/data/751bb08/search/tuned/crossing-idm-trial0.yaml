env:
  name: crossing
  _target_: null
  options: {}
  duration: 1.0
  noise: 1.0
  story: null
  delay: 0.0
policy:
  name: idm
  _target_: null
  options:
    headway: 1.2
  alpha: 0.3
  weights:
    speed: 1.0
    offset: 0.4
    heading: 15.0
    acceleration: 0.15
    lateral_acceleration: 0.25
    jerk: 0.04
    off_route: 0.5
    speeding: 4.0
    off_road: 4000.0
    collision: 300.0
    discomfort: 110.0
    arrival: 200.0
  model:
    vehicle_prior:
    - 0.6
    - 0.1
    - 0.2
    - 0.1
    pedestrian_prior:
    - 0.56
    - 0.05
    - 0.21
    - 0.18
    switch_time: 1.5
    velocity_noise: 0.14
    margin_along: 1.0
    margin_across: 0.38
    headway: 0.13
    min_acceleration: -10.0
    max_acceleration: 10.0
    max_lateral_acceleration: 10.0
    likely_share: 0.35
    guard_time: 1.2
    guard_fade: 0.4
    conviction: 4.0
    follower_share: 1.0
    branch_reach: 2.8
    branch_leeway: 0.25
    reaction_time: 0.55
    max_jerk: 30.0
    max_steering_rate: 1.5
    comfortable_braking: 4.0
    comfortable_acceleration: 2.4
    comfortable_lateral_acceleration: 4.6
    comfortable_jerk: 4.0
    comfortable_yaw_rate: 0.9
  kind: null
  predictor:
    name: intents
    _target_: null
    options: {}
  branching:
    name: relevance
    _target_: null
    options: {}
  vehicle:
    name: kinematic
    _target_: null
    options: {}
  terms: {}
tree:
  horizon: 4.0
  steps: 16
  depth: 2
  branch_times:
  - 0.75
  - 1.5
  - 2.0
  - 2.75
  width: 3
  max_nodes: 110
  slots: 4
  name: default
solver:
  name: realtime
  method: auto
  tolerance: 0.0001
  max_iterations: 60
  refinement: 0
  deadline_ms: null
  backend: auto
sampling:
  name: plain
  pilot: null
  plain_share: 0.2
  shared: true
seed: 1000000000
episodes: 10
