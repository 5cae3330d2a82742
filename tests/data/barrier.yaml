# At 10 m/s for 2 s the ego hits it if it is near and the three ranges sum to under 3 m, which
# has the chance 0.1 * 0.3**3 / 6 = 0.00045.
truths:
  near: 0.1
  idle: {a: 0.5, b: 0.5, never: 0}
numbers:
  unused: [0, 1]
  room: uniform(0, 10) + uniform(0, 10) + uniform(0, 10)
road: {speed_limit: 10}
ego: {speed: 10, y: [-0.1, 0.1]}
users:
  barrier:
    kind: static
    length: 2
    x: 60 + room
    if near: {x: 20.25 + room}
