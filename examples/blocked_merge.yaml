# An on-ramp beside drivers of whom half will not let the ego in.
road: {speed_limit: 12, ramp_end: 80}
ego: {y: -lane, speed: [8, 10]}
users:
  barrier: {kind: static, x: 81, y: -lane, length: 2, width: 3}
traffic:
  density: 35
  speed: normal(9, 0.5)
  driver: blocking_driver.Blocker
  options: {chance: 0.5}
