# A breakdown blocks the ego's lane in a jam. The lanes beside it stop and go.
truths:
  stop_and_go: 0.5
numbers:
  flow: [3.5, 5]
road:
  lanes: 3
  speed_limit: 8
ego:
  y: [-0.2, 0.2]
  speed: flow
users:
  breakdown: {kind: static, x: [35, 45], y: [-0.3, 0.1]}
traffic:
  behind:
    lanes: 0
    density: 80
    from: -60
    to: 0
    spread: 0.2
    speed: flow
    headway: [0.8, 1.3]
    reaction: [0.4, 0.8]
  beside:
    lanes: [1, 2]
    density: [88, 96]
    from: -100
    to: 110
    spread: 0.2
    length: normal(4.5, 0.4, 3.8, 6)
    speed: flow
    desired_speed: flow + uniform(0.5, 2)
    headway: [0.8, 1.3]
    reaction: [0.4, 0.8]
    phases:
      - {when: stop_and_go, hazard: 0.01, speed: 0}
      - {when: "since > uniform(3, 5)", speed: flow + 1}
