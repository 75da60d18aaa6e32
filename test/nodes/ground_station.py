"""A ground station with ROS's defaults: it streams poses, watches everything, and obeys its input.

Each line of input is a method and its words; the answer is a line of JSON.
"""

import json
import math
import os
import sys
import threading
import time
from collections import Counter

import rclpy
from geometry_msgs.msg import PoseStamped
from rclpy.action import ActionClient
from stack import client_in
from std_srvs.srv import Trigger

from agile_control.action import FollowTrajectory
from agile_control.core.messages import Pose, Truth, cdr, standard, topics
from agile_control.nodes.console.node import Remote
from agile_control.nodes.transport import Inbox, Outlet, best_effort, lossless

SERVERS = ("controller", "inner_loop")
WATCHED = (topics.STATE, topics.IMU, topics.SENSORS, topics.STATUS)


class GroundStation:
    def __init__(self, client, domain):
        self._client, self._domain, self._heard = client, domain, Counter()
        self._inboxes = {name: Inbox(client.node, name, best_effort(100)) for name in WATCHED}
        # As `ros2 bag record` subscribes.
        self._inboxes[topics.ROTOR_COMMAND] = Inbox(
            client.node, topics.ROTOR_COMMAND, lossless(100)
        )
        self._poses = Outlet(client.node, topics.POSE, best_effort(1))
        self._truth = None
        threading.Thread(target=self._stream, daemon=True).start()

    def heard(self):
        return {name: self._heard[name] for name in self._inboxes}

    def call(self, service):
        """Ask again until it is answered, as the console does: ROS may lose a first reply."""
        futures, asked = [], -math.inf

        def answers():
            nonlocal asked
            if time.monotonic() > asked + 5:
                futures.append(self._client.ask(service))
                asked = time.monotonic()
            return [future.result() for future in futures if future.done()]

        answer = self._client.wait_for(answers)[0]
        return {"success": answer.success, "message": answer.message}

    def services(self):
        node = self._client.node
        served = (node.get_service_names_and_types_by_node(name, "/") for name in SERVERS)
        return [name for each in served for name, _ in each]

    def kill_unasked(self):
        """Without waiting to hear of the service."""
        self._client.node.create_client(Trigger, "kill").call_async(Trigger.Request())

    def console(self, command):
        """What the console answers, once it shows the vehicle's status."""
        remote = Remote(self._client.node, [])
        self._client.wait_for(lambda: remote.newest(topics.STATUS)[0])
        remote.command(command)
        self._client.wait_for(lambda: not remote.calls)
        return remote.reply

    def pass_for_a_simulation(self):
        node = rclpy.create_node("sim", context=self._client.node.context)
        self._impostor = node, Outlet(node, topics.STATUS, lossless(1))
        self._truth = Outlet(node, topics.TRUTH, lossless(1))

    def call_as_a_newcomer(self, service):
        with client_in(self._domain) as newcomer:
            return newcomer.call(service).success

    def set(self, name, value):
        return self._client.set_parameter("controller", name, float(value)).successful

    def follow(self, trajectory):
        action = ActionClient(self._client.node, FollowTrajectory, "follow_trajectory")
        self._client.wait_for(action.server_is_ready)
        sent = action.send_goal_async(FollowTrajectory.Goal(trajectory=trajectory))
        self._client.wait_for(sent.done)
        ended = sent.result().get_result_async()
        self._client.wait_for(ended.done)
        return ended.result().result.message

    def past_events(self):
        events = self._client.listen(topics.EVENTS, 100)
        self._client.wait_for(lambda: events)
        return [event.reason for event in events]

    def nodes(self):
        return self._client.node.get_node_names()

    def send_goal(self, frame):
        goal = PoseStamped()
        goal.header.frame_id = frame
        self._client.send(topics.COMMAND_POSE, goal)

    def _stream(self):
        pose = Pose()
        pose.position[0] = 1.0
        while True:
            time.sleep(0.01)
            pose.stamp = time.time()
            self._poses.publish(standard.encode_pose(pose))
            if self._truth:
                self._truth.publish(cdr.encode(Truth()))
            for name, inbox in self._inboxes.items():
                self._heard[name] += len(list(iter(inbox.take, None)))


if __name__ == "__main__":
    with client_in(domain := int(sys.argv[1])) as client:
        station = GroundStation(client, domain)
        for method, *words in map(str.split, sys.stdin):
            print(json.dumps(getattr(station, method)(*words)), flush=True)
        os._exit(0)  # the thread that streams is still at work
