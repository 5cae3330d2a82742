# A crowd at a crossing. Most wait for a car that is near and fast, and a few do not.
truths:
  hurried: 0.4
numbers:
  crossing: [40, 50]
  boldness: 0
  if hurried:
    boldness: 1
road:
  oncoming_lanes: 1
  speed_limit: 10
ego:
  y: [-0.2, 0.2]
  speed: [8, 10]
users:
  from_the_right:
    kind: pedestrian
    count: 7
    heading: 90
    x: crossing - 0.5 - 0.8 * index
    y: -uniform(2.8, 5.5)
    attention: 3
    phases:
      - when: self.x - ego.x - 3 > ego.speed * (uniform(2.5, 5) - boldness) or ego.x > self.x + 3
        hazard: 0.2
        speed: normal(1.4, 0.2, 0.9, 2) + 0.4 * boldness
  from_the_left:
    kind: pedestrian
    count: 7
    heading: -90
    x: crossing + 0.5 + 0.8 * index
    y: lane + uniform(2.8, 5.5)
    attention: 3
    phases:
      - when: self.x - ego.x - 3 > ego.speed * (uniform(2.5, 5) - boldness) or ego.x > self.x + 3
        hazard: 0.2
        speed: normal(1.4, 0.2, 0.9, 2) + 0.4 * boldness
