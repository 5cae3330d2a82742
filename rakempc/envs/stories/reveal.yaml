# The van ahead may swerve at the last moment, and only then can a stopped car be seen.
truths:
  ahead: {stopped_car: 0.5, changes_lane: 0.2, nothing: 0.3}
numbers:
  speed: [15, 18]
  place: [100, 130]
road:
  lanes: 2
  speed_limit: 18
ego:
  y: [-0.2, 0.2]
  speed: speed
users:
  van:
    x: [20, 28]
    speed: speed
    length: 6
    width: 2.2
    blocks_view: true
    braking: 0
    shift_speed: [2.2, 3]
    shift_rate: [3.5, 5]
    phases:
      - when: ahead is not nothing and self.x > place - 5 - speed * uniform(1.4, 2)
        shift: lane
  stopped:
    kind: static
    x: place + 2000
    y: [-0.1, 0.1]
    if ahead is stopped_car:
      x: place
traffic:
  lanes: 1
  density: [15, 35]
  from: -90
  to: 0
  speed: speed
  desired_speed: speed + uniform(-1, 0.5)
  eagerness: 0
