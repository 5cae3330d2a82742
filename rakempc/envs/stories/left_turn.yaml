# An unprotected left turn. The first oncoming driver may wave the ego through, or hurry.
truths:
  oncoming: {keeps_on: 0.5, gives_way: 0.3, hurries: 0.2}
road:
  speed_limit: 11
  shoulder: 1.5  # a junction is wider than a lane
  bends:
    - {at: 25, radius: 10, degrees: 90}
ego:
  y: [-0.2, 0.2]
  speed: [7, 10]
users:
  first:
    heading: 180
    x: [60, 80]
    y: lane
    speed: [8, 11]
    braking: [2, 4]
    cue_time: [0.5, 2]
    if oncoming is gives_way:
      speed_change: -first.speed
      speed_rate: [3, 4]
    if oncoming is hurries:
      speed_change: [2, 4]
      attention: 0
  second:
    heading: 180
    x: first.x + uniform(40, 60)
    y: lane
    speed: [8, 11]
