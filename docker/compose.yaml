# The stack on a vehicle: a process a node, and a gateway to the computer that runs the mocap.
# Other computers can only watch: name the mocap and ground computers in ros.admit of vehicle.yaml.
# FLIGHTS is the folder that holds vehicle.yaml and receives the bags. A remote `follow` reads
# FLIGHTS/trajectories.
services:
  flight:
    image: agile_control
    build:
      context: ..
      dockerfile: docker/Dockerfile
    # What flight.launch.py starts. `ros2 launch` dies at SIGTERM or a hang-up, and would take the
    # container with it.
    command:
      - agile-control
      - launch
      - flight
      - config:=/flights/vehicle.yaml
      - port:=${PORT:-/dev/ttyTHS2}
      - mocap_topic:=${MOCAP_TOPIC:-mocap/pose}
      - network:=${NETWORK:-true}
      - composed:=${COMPOSED:-false}
    devices:
      - ${PORT:-/dev/ttyTHS2}
    volumes:
      - ${FLIGHTS:-~/flights}:/flights
    environment:
      NETWORK: ${NETWORK:-true}
      ROS_DOMAIN_ID: ${ROS_DOMAIN_ID:-0}
      # How the gateway finds other computers. Each is passed on if it is set in your shell.
      ROS_AUTOMATIC_DISCOVERY_RANGE:
      ROS_STATIC_PEERS:
      ROS_DISCOVERY_SERVER:
      ROS_SUPER_CLIENT:
      FASTRTPS_DEFAULT_PROFILES_FILE: # as the container sees it: /flights/NAME.xml
    # The gateway uses the host's network, and other containers reach the nodes by shared memory.
    network_mode: host
    ipc: host
    cap_add: [SYS_NICE, IPC_LOCK]
    ulimits:
      rtprio: 98
      memlock: -1
    # `docker compose down` lands the vehicle, and the container ends when the bag is closed.
    # After the grace period Docker kills every node, so it outlasts any battery.
    init: true
    stop_signal: SIGTERM
    stop_grace_period: 1h
