# A van at the kerb hides a pedestrian, who may walk out from in front of it.
truths:
  walks_out: 0.4
road:
  speed_limit: 11
ego:
  y: [-0.2, 0.2]
  speed: [8, 11]
users:
  van:
    kind: static
    x: [35, 45]
    y: -3.1
    length: 6
    width: 2.1
    blocks_view: true
  walker:
    kind: pedestrian
    x: van.x + uniform(3.6, 4.5)
    y: [-3.5, -2.9]
    shift: 9
    shift_speed: [1.1, 1.9]
    shift_rate: [2, 4]
    if walks_out:
      cue_gap: [12, 30]
