"""Nodes that run free, as on the vehicle, fed by the test one message at a time."""

import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from agile_board import decode_command
from stack import PATIENCE, Bench, running, wait_for

from agile_control.boards.agile import protocol
from agile_control.config import load_config
from agile_control.core.messages import Pose, RotorCommand, Sensors, cdr, standard, topics
from agile_control.nodes.launching.claims import private_domain
from agile_control.nodes.launching.graph import Graph
from agile_control.nodes.launching.options import Options
from agile_control.nodes.launching.session import Session

pytestmark = [pytest.mark.ros, pytest.mark.slow]


def hardware(tmp_path, **overrides):
    return load_config(overrides={"link.port": str(tmp_path / "tty"), **overrides})


def test_a_lone_estimator_takes_poses_from_any_publisher_and_from_a_relay(tmp_path):
    from rclpy.qos import QoSProfile

    from agile_control.nodes.transport import Outlet, best_effort

    with running(Graph(hardware(tmp_path), simulated=False), tmp_path, "estimator") as client:
        sensors, consumed = Outlet(client.node, topics.SENSORS, QoSProfile(depth=1)), []
        heard = client.listen(topics.CONSUMED_POSE, 100)
        for mark, topic, qos in (
            (1.0, topics.POSE, QoSProfile(depth=1)),
            (2.0, topics.POSE, best_effort(1)),
            (3.0, topics.RELAYED_POSE, best_effort(1)),
        ):
            mocap, pose = Outlet(client.node, topic, qos), Pose()
            pose.position[0] = mark

            def is_consumed(mocap=mocap, pose=pose, mark=mark):
                mocap.publish(standard.encode_pose(pose))
                sensors.publish(cdr.encode(Sensors()))
                return heard and heard[-1].pose.position.x == mark

            consumed.append(client.wait_for(is_consumed))
    assert consumed == [True] * 3


def test_the_inner_loop_answers_the_board_while_the_controller_is_frozen(tmp_path):
    config = hardware(tmp_path)
    bench = Bench(config)
    with running(Graph(config, simulated=False), tmp_path) as client:
        wait_for(bench.tick)
        client.children["controller"].send_signal(signal.SIGSTOP)
        goal = bench.answers + 20
        assert wait_for(lambda: bench.tick() >= goal)
    bench.port.close()


@contextmanager
def composed(config):
    """The composed nodes, run by this process on a bench."""
    import rclpy

    from agile_control.nodes.onboard import Onboard

    options, bench = Options(config, session=Session(Path(config.link.port).parent)), Bench(config)
    with private_domain() as domain:
        rclpy.init(args=[], domain_id=domain, signal_handler_options=rclpy.SignalHandlerOptions.NO)
        onboard = Onboard(options)
        for node in onboard.nodes:
            node.announce()
        loop = threading.Thread(target=onboard.run)
        loop.start()
        try:
            wait_for(lambda: bench.tick() and onboard.nodes[2].ticks)
            yield onboard.nodes, bench
        finally:
            options.stopping.set()
            loop.join()
            for node in onboard.nodes:
                node.close()
                node.destroy_node()
            rclpy.shutdown()
            bench.port.close()


def test_composed_the_inner_loop_answers_the_board_during_an_endless_solve(tmp_path):
    # The lock is held throughout a solve.
    with composed(hardware(tmp_path)) as ((_, _, controller, _), bench), controller.lock:
        steps, goal = controller.ticks, bench.answers + 20
        wait_for(lambda: bench.tick() >= goal)
        assert controller.ticks <= steps + 1


def test_composed_dfbc_answers_the_same_sample_and_its_failure_leaves_the_inner_loop(tmp_path):
    with composed(hardware(tmp_path, controller="dfbc")) as ((bridge, _, controller, _), bench):
        ages, send = [], bridge.send
        bridge.send = lambda out: (ages.append(out.stamp - out.command_stamp), send(out))
        wait_for(lambda: bench.tick() and len(ages) > 20)
        assert min(ages) == 0
        controller.stage.step = lambda _: 1 / 0
        assert wait_for(lambda: bench.tick() and ages[-1] > 0.1)


def test_the_controller_hears_how_late_the_board_has_its_thrusts(tmp_path):
    with composed(hardware(tmp_path)) as ((bridge, _, controller, _), bench):
        bridge._connection.driver.turnaround = lambda _: 0.05

        def has_heard():
            for _ in range(20):
                goal = controller.ticks + 1
                wait_for(lambda goal=goal: bench.tick() and controller.ticks >= goal)
            bridge._publish_deliveries()
            return controller.stage.outer.own_delay >= 0.05

        assert wait_for(has_heard)


def test_composed_ctrl_c_stops_the_motors_though_the_controller_is_hung(tmp_path):
    with composed(hardware(tmp_path)) as ((bridge, _, controller, _), bench):
        is_hung, may_go_on = threading.Event(), threading.Event()
        controller._step = lambda _: (is_hung.set(), may_go_on.wait())
        try:
            wait_for(lambda: bench.tick() and is_hung.is_set())
            bridge.options.stopping.set()
            wait_for(lambda: bridge._connection.descriptor is None)  # closing sends the stop
        finally:
            may_go_on.set()


def test_a_new_vehicles_speed_limit_reaches_the_wire(tmp_path):
    config = hardware(tmp_path)
    stronger = config.updated({"vehicle.thrust_max": 1.5 * config.vehicle.thrust_max})
    speeds = np.full(4, 1.1 * config.vehicle.speed_max)
    with composed(config) as ((bridge, *_), _):
        bridge.reconfigure(stronger)
        with bridge._lock:
            frame = bridge._connection.driver.encode(RotorCommand(0.0, True, speeds))
    (body,) = protocol.Deframer().feed(frame)
    assert decode_command(body).speeds == pytest.approx(speeds)


def test_a_second_node_of_one_name_is_refused_and_no_key_freezes_the_first(tmp_path):
    with running(Graph(hardware(tmp_path), simulated=False), tmp_path, "estimator") as client:
        client.parameter("estimator", "controller")
        first, domain = client.children["estimator"], client.node.context.get_domain_id()
        second = subprocess.run(
            ["env", f"ROS_DOMAIN_ID={domain}", *first.args],
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        status = Path(f"/proc/{first.pid}/status").read_text()
        first.send_signal(signal.SIGQUIT)
        assert first.wait(PATIENCE) == 0
    assert second.returncode == 2
    assert "/estimator already runs" in second.stderr
    ignored = int(status.partition("SigIgn:")[2].split()[0], 16)
    assert ignored >> (signal.SIGTSTP - 1) & 1


def test_a_node_names_the_package_that_it_lacks():
    code = "import sys; sys.modules['visualization_msgs'] = None; import runpy;"
    code += " runpy.run_module('agile_control.nodes', run_name='__main__')"
    with private_domain() as domain:
        words = ["env", f"ROS_DOMAIN_ID={domain}", sys.executable, "-c", code, "viz"]
        done = subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE)
    assert "visualization_msgs" in done.stderr.splitlines()[-1]


def test_a_misspelt_parameter_on_the_command_line_is_an_error():
    words = ["inner_loop", "--ros-args", "-p", "vehicle.mas:=0.8"]
    with private_domain() as domain:
        done = subprocess.run(
            ["env", f"ROS_DOMAIN_ID={domain}", sys.executable, "-m", "agile_control.nodes", *words],
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
    assert done.returncode == 2
    assert "vehicle.mass" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_superseded_message_reaches_the_recorder_and_a_viewer_but_not_the_next_stage():
    import rclpy

    from agile_control.nodes.transport import Inbox, Outlet, lossless
    from agile_control.nodes.transport.batching import BatchedStream, unpack

    with private_domain() as domain:
        rclpy.init(args=[], domain_id=domain, signal_handler_options=rclpy.SignalHandlerOptions.NO)
        node = rclpy.create_node("streams")
        try:
            outlet = Outlet(node, topics.SENSORS, lossless(9))
            stream = BatchedStream(topics.SENSORS, outlet, 1, lambda b: recorded.extend(unpack(b)))
            sent, recorded = [cdr.encode(Sensors(stamp)) for stamp in range(3)], []
            stage = Inbox(node, topics.SENSORS, lossless(9))
            stream.publish(sent[0], is_superseded=True)
            stream.publish(sent[1])
            viewer = Inbox(node, topics.SENSORS, lossless(9))
            wait_for(lambda: outlet.readers() == 2)
            stream.flush()
            stream.publish(sent[2], is_superseded=True)
            stream.flush()
            for inbox in (stage, viewer):
                heard = [cdr.decode_into(inbox.wait(PATIENCE), Sensors()).stamp for _ in range(2)]
                assert heard == [1, 2]
        finally:
            node.destroy_node()
            rclpy.shutdown()
    assert [(data, number) for _, data, _, number in recorded] == list(
        zip(sent, (1, 2, 3), strict=True)
    )
