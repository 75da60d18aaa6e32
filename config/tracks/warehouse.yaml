# Two laps in a hall of 20 by 14 by 6 m: a straight, a hairpin round a pillar, and a climb and a dive.
start: [-6, -4, 1.2]
finish: [-4, -4, 1.2]
laps: 2
gates:
  - {position: [0, -4, 1.5], heading_deg: 0, width: 1.4, height: 1.4}
  - {position: [6.5, 0, 1.8], heading_deg: 90, width: 1.4, height: 1.4}
  - {position: [1, 1, 1.5], heading_deg: 200, width: 1.4, height: 1.4}
  - {position: [-4, 3.5, 3], heading_deg: 170, width: 1.4, height: 1.4}
  - {position: [-7, -1, 1.8], heading_deg: 280, width: 1.4, height: 1.4}
obstacles:
  - {position: [4.3, 1.2], radius: 0.4}
  - {position: [-5, 1], radius: 0.4}
