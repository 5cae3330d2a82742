# A pedestrian at the kerb, who may step out when the ego is near.
truths:
  steps_out: 0.4
road:
  speed_limit: 13
users:
  walker:
    kind: pedestrian
    x: [35, 50]
    y: -uniform(2.4, 3.2)
    shift: 9
    shift_speed: [1.1, 1.9]
    shift_rate: [2, 4]
    if steps_out:
      cue_gap: [5, 22]
ego:
  y: [-0.2, 0.2]
  speed: [10, 13]
