# An on-ramp beside three cars, of which the middle one may or may not give way.
truths:
  gives_way: 0.5
numbers:
  speed: [10, 13]
  end: [65, 85]
road:
  speed_limit: 14
  ramp_end: end
ego:
  y: -lane
  speed: speed
users:
  driver:
    x: [-11, -2]
    speed: speed + uniform(-1, 1.5)
    headway: [0.8, 1.4]
    braking: [2, 4]
    if gives_way:
      attention: 5
      cue_time: [0.2, 1.5]
      speed_change: -uniform(1, 3)
    if not gives_way:
      attention: [0.5, 1.2]
      cue_time: [0.4, 2]
      speed_change: [2, 4.5]
    speed_rate: [1.2, 2.5]
  ahead:
    x: driver.x + uniform(35, 50)
    speed: [13, 15]
  behind:
    x: driver.x - uniform(28, 45)
    speed: [10, 13]
    headway: [1, 1.6]
  barrier: {kind: static, x: end + 1, y: -lane, length: 2, width: 3}
