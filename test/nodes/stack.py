"""Real nodes in a domain of their own, and a client to command them as a user would."""

import os
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from agile_control.core.messages import cdr, topics
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.session import Session
from agile_control.nodes.launching.supervisor import quietly, start
from agile_control.nodes.simulated.process_faults import stop
from agile_control.sim.board import Board
from agile_control.sim.pseudo_terminal import PseudoTerminal
from agile_control.sim.world import World

PATIENCE = 400  # s; only a hang takes this long
# A low rate and a short way up and down keep these flights cheap.
SHORT = {"sample_rate": 250, "safety.takeoff_height": 0.5, "safety.landing_speed": 0.8}
SHORT_OPTIONS = [f"--set={key}={value}" for key, value in SHORT.items()]
AGILE_CONTROL = [sys.executable, "-m", "agile_control"]


def wait_for(condition, spin=lambda: time.sleep(0.02)):
    """The condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        spin()
    return value


def bound_sockets(pid):
    """A process's IP sockets, less the unbound ones with which Fast DDS reads MAC addresses."""
    links = Path(f"/proc/{pid}/fd").iterdir()
    sockets = {os.path.realpath(link).partition("socket:")[2].strip("[]") for link in links}
    tables = [path for kind in ("udp*", "tcp*") for path in Path("/proc/net").glob(kind)]
    return sockets & {row.split()[9] for path in tables for row in path.read_text().splitlines()}


def trajectory_message(points):
    """Each point is a time and a position, and perhaps a velocity and an acceleration."""
    from geometry_msgs.msg import Transform, Twist, Vector3
    from rclpy.duration import Duration
    from trajectory_msgs.msg import MultiDOFJointTrajectory, MultiDOFJointTrajectoryPoint

    message = MultiDOFJointTrajectory(joint_names=["base_link"])
    for seconds, *rows in points:
        position, *more = (Vector3(x=float(x), y=float(y), z=float(z)) for x, y, z in rows)
        message.points.append(
            MultiDOFJointTrajectoryPoint(
                transforms=[Transform(translation=position)],
                velocities=[Twist(linear=each) for each in more[:1]],
                accelerations=[Twist(linear=each) for each in more[1:]],
                time_from_start=Duration(seconds=float(seconds)).to_msg(),
            )
        )
    return message


class Bench:
    """A board on a pseudo-terminal that sends a sample whenever it is asked."""

    def __init__(self, config):
        self.port, self._board = PseudoTerminal(config.link.port), Board(config)
        self._world = World(config, board=self._board)
        self.answers = 0

    def tick(self):
        self.port.write(self._board.emit(self._world.sensors))
        self._world.step()
        self.answers += bool(self.port.read())
        return self.answers


class Client:
    def __init__(self, node, executor):
        self.node, self._executor = node, executor
        self._clients, self._publishers = {}, {}

    def wait_for(self, condition):
        return wait_for(condition, lambda: self._executor.spin_once(timeout_sec=0.05))

    def listen(self, topic, depth=1):
        """A list that fills with a topic's messages while the client waits."""
        from agile_control.nodes.transport import lossless, ros_class

        heard, kind = [], topics.OWN_TYPES.get(topic)
        self.node.create_subscription(
            ros_class(topic),
            topic,
            lambda message: heard.append(cdr.decode_into(message, kind()) if kind else message),
            lossless(depth) if kind else depth,
            raw=bool(kind),
        )
        return heard

    def ask(self, name, kind=None, **fields):
        from std_srvs.srv import Trigger

        kind = kind or Trigger
        if name not in self._clients:
            self._clients[name] = self.node.create_client(kind, name)
        self.wait_for(self._clients[name].service_is_ready)
        return self._clients[name].call_async(kind.Request(**fields))

    def call(self, name, kind=None, **fields):
        future = self.ask(name, kind, **fields)
        self.wait_for(future.done)
        return future.result()

    def send(self, topic, message):
        if topic not in self._publishers:
            self._publishers[topic] = self.node.create_publisher(type(message), topic, 1)
        self._publishers[topic].publish(message)

    def set_parameter(self, node, name, value):
        from rcl_interfaces.srv import SetParameters
        from rclpy.parameter import Parameter

        parameters = [Parameter(name, value=value).to_parameter_msg()]
        return self.call(f"{node}/set_parameters", SetParameters, parameters=parameters).results[0]

    def parameter(self, node, name):
        from rcl_interfaces.srv import GetParameters
        from rclpy.parameter import parameter_value_to_python

        reply = self.call(f"{node}/get_parameters", GetParameters, names=[name])
        return parameter_value_to_python(reply.values[0])


@contextmanager
def client_in(domain, namespace=""):
    import rclpy
    from rclpy.executors import SingleThreadedExecutor

    context = rclpy.Context()
    rclpy.init(args=[], context=context, domain_id=domain)
    node = rclpy.create_node("user", namespace=namespace, context=context, enable_rosout=False)
    executor = SingleThreadedExecutor(context=context)
    executor.add_node(node)
    try:
        yield Client(node, executor)
    finally:
        executor.shutdown()
        node.destroy_node()
        rclpy.shutdown(context=context)


@contextmanager
def running(graph, folder, only=None):
    """A client of the graph's processes, or of `only` one. It has them as `children`."""
    session = Session(folder)
    processes = [each for each in graph.prepare(session) if not only or each.name == only]
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "SYSTEM_DEFAULT"
    with private_domain() as domain, client_in(domain, graph.namespace) as client:
        if only:  # with no session, a node waits for no other
            (folder / "alone.yaml").write_text(graph.config.model_dump_json())
            processes[0].command[4] = f"--config={folder / 'alone.yaml'}"
        client.children = {each.name: start(quietly(each, domain)) for each in processes}
        client.session, client.processes = session, processes
        try:
            yield client
        finally:
            stop(list(client.children.values()))
