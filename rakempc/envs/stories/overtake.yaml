# A parked car blocks the ego's lane, and the only way past it is through oncoming traffic.
truths:
  mood: {kind: 0.5, grudging: 0.5}
road:
  oncoming_lanes: 1
  speed_limit: 12
ego:
  y: [-0.2, 0.2]
  speed: [8, 11]
users:
  parked: {kind: static, x: [40, 55], y: [-0.8, -0.3]}
traffic:
  lanes: oncoming
  density: [8, 20]
  from: 50
  to: 400
  spread: 0.8
  courtesy: [0.3, 1]
  if mood is grudging:
    courtesy: [0, 0.3]
