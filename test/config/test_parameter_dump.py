"""What `ros2 param dump` prints gives the same configuration again."""

import pytest
import yaml

from agile_control.config import load_config

pytestmark = pytest.mark.ros


@pytest.fixture
def node_with():
    """Makes a node from ROS arguments, and returns it with the configuration that it declared."""
    import rclpy

    from agile_control.nodes.launching.claims import private_domain
    from agile_control.nodes.parameters import declare

    contexts = []

    def make(config, *words):
        contexts.append(rclpy.Context())
        rclpy.init(args=["node", "--ros-args", *words], context=contexts[-1], domain_id=domain)
        node = rclpy.create_node("controller", namespace="uav1", context=contexts[-1])
        return node, declare(node, config)

    with private_domain() as domain:
        yield make
        for context in contexts:
            context.shutdown()


@pytest.mark.parametrize(
    "changed", [{"vehicle.mass": 0.8}, {"realtime.cores": [1], "link.port": "/dev/ttyUSB0"}]
)
def test_a_dump_serves_as_a_params_file_and_as_a_configuration(node_with, tmp_path, changed):
    config = load_config(overrides=changed)
    node, _ = node_with(config)
    tree = {}
    for name, parameter in node.get_parameters_by_prefix("").items():
        *sections, last = name.split(".")
        branch = tree
        for section in sections:
            branch = branch.setdefault(section, {})
        branch[last] = parameter.value
    dump = tmp_path / "dump.yaml"
    dump.write_text(yaml.dump({"/uav1/controller": {"ros__parameters": tree}}))

    assert load_config(dump) == config
    other = load_config(preset="paper")
    assert node_with(other, "--params-file", str(dump), "-p", "theirs:=1")[1] == config
