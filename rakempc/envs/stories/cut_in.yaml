# The paper's story: a slower car in the next lane, a lead car, a cyclist, and maybe rain.
truths:
  adjacent: {yield: 0.45, aggressive: 0.2, polite: 0.2, late: 0.15}
  lead_brakes: 0.2
  wet: 0.3
  cyclist_enters: 0.2
numbers:
  speed: [10, 13]
users:
  neighbour:
    x: [12, 24]
    y: lane
    speed: [6.5, 9.5]
    headway: [0.8, 1.4]
    too_late_gap: 0.5
    if adjacent is yield:
      cue_gap: [4, 14]
      speed_change: -uniform(1, 3)
      speed_rate: [1, 2.5]
    if adjacent is aggressive:
      cue_gap: [1, 6]
      shift: -lane
      shift_speed: [1.6, 2.4]
      shift_rate: [2, 3.5]
      speed_change: -uniform(0, 2)
    if adjacent is polite:
      cue_gap: [9, 15]
      shift: -lane
      shift_speed: [0.9, 1.4]
      shift_rate: [1, 2]
      speed_change: [1, 3]
    if adjacent is late:
      cue_gap: [1, 5]
      shift: -lane
      shift_speed: [0.8, 1.4]
      shift_rate: [1, 2]
      speed_change: [-0.5, 1]
  lead:
    x: [40, 55]
    speed: [11, 13]
    speed_change: -uniform(6, 11)
    speed_rate: [2.5, 4.5]
    if lead_brakes:
      cue_time: [1, 5]
  cyclist:
    x: [55, 80]
    y: [-3.1, -2.7]
    speed: [3, 5]
    length: 1.8
    width: 0.6
    attention: 0
    shift: [1.6, 2.2]
    shift_speed: [0.6, 1.2]
    too_late_gap: 8
    if cyclist_enters:
      cue_gap: [14, 30]
road:
  lanes: 2
  speed_limit: 13
  if wet:
    grip: 1 - uniform(0.2, 0.35)
ego:
  y: [-0.2, 0.2]
  speed: speed
