# The arguments of each launch file, as `name: [default, description]`. Null makes one required.
sitl:
  <<: &stack
    controller: ["", "nmpc, dfbc, FILE.py:Class or module:Class; empty takes the configuration's"]
    preset: [default, default or paper]
    config: ["", "YAML files, separated by commas; later ones win"]
    namespace: ["", "of every node, for a second vehicle"]
    composed: ["false", run the onboard nodes in one process]
    viz: ["true", "publish /tf, robot_description and viz/*"]
    rviz: ["false", start rviz2]
    record: ["true", record a bag]
    bag: ["", "the run's folder, which gets bag/; empty makes a new one under runs/"]
    mocap_topic: [mocap/pose, the mocap driver's topic]
    mocap_body: ["", "the vehicle's name, on a topic with several; empty takes ros.mocap_body"]
    network: ["false", "let other computers watch, and admitted ones command"]
    admit: ["", "computers whose poses and commands count, separated by commas; empty takes ros.admit"]
  trajectory: ["", fly it and end; empty waits for commands]
  realtime: ["false", let the simulated clock run free]
  world: ["", ideal or lab; empty takes simulation.world]
  clock: ["", true publishes /clock; empty takes ros.clock]

flight:
  <<: *stack
  trajectory: ["", "check and plan it now, for `follow` with an empty string"]
  port: ["", the board's serial device; empty takes link.port]

replay:
  bag: [null, "a bag, or the folder of a run"]
  speed: ["1", 1 is as flown]
  rviz: ["true", start rviz2]
  namespace: [replay, keeps the picture apart from a live vehicle's]
  network: ["false", let other computers watch]
