# An on-ramp beside traffic so dense that a gap must be asked for, by edging towards it.
truths:
  mood: {kind: 0.5, grudging: 0.5}
numbers:
  flow: [5.5, 7]
  end: [60, 80]
road:
  lanes: 2
  speed_limit: 10
  ramp_end: end
ego:
  y: -lane
  speed: [6, 9]
users:
  barrier: {kind: static, x: end + 1, y: -lane, length: 2, width: 3}
traffic:
  density: [76, 84]
  from: -120
  to: 130
  spread: 0.15
  length: normal(4.5, 0.3, 3.8, 5.4)
  speed: flow
  desired_speed: flow + uniform(0, 1.5)
  headway: [0.7, 1]
  reaction: [0.4, 0.7]
  courtesy: [0.3, 1]
  if mood is grudging:
    courtesy: [0, 0.6]
