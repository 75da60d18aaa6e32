# The stack on a vehicle: a process a node, and a gateway to the computer that runs the mocap.
# Every computer in ROS_DOMAIN_ID can command the vehicle, so use a closed network.
# FLIGHTS is the folder that holds vehicle.yaml and receives the bags.
services:
  flight:
    image: agile_control
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command:
      - ros2
      - launch
      - agile_control
      - flight.launch.py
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
    # As Ctrl-C: the motors stop and the bag is closed.
    init: true
    stop_signal: SIGINT
    stop_grace_period: 30s
