"""The name of every node."""

BRIDGE = "bridge"
ESTIMATOR = "estimator"
CONTROLLER = "controller"
INNER_LOOP = "inner_loop"
STAGES = (BRIDGE, ESTIMATOR, CONTROLLER, INNER_LOOP)
ONBOARD = "onboard"  # the four stages, composed in one process
SIM = "sim"
RECORDER = "recorder"
VIZ = "viz"
VEHICLE = (*STAGES, SIM, RECORDER, VIZ)  # those that have parameters, and that others may see
GATEWAY = "gateway"
OPEN_GATEWAY = "open_gateway"
GATEWAYS = (GATEWAY, OPEN_GATEWAY)
RELAY = "relay"
