"""Parameter changes on the controller node: checked, passed on, and taken back after a restart."""

import json
from typing import Any

from std_msgs.msg import String

from agile_control.commander import configure_request
from agile_control.control import loading
from agile_control.control.outer import OuterLoop
from agile_control.core.messages import topics
from agile_control.errors import InputError
from agile_control.nodes import parameters
from agile_control.nodes.controller.loop import BACKUP_IS_FLYING, ControllerLoop
from agile_control.nodes.transport import lossless


class LiveChanges:
    """The other nodes mirror the configuration, and each remembers what has changed in it."""

    def __init__(self, node: ControllerLoop) -> None:
        self._node = node
        self._has_changed = self._is_restoring = False
        self._config_out = node.create_publisher(String, topics.CONFIGURATION, lossless(1))
        node.create_subscription(String, topics.LIVE_CHANGES, self._restore, lossless(1))

    def make(self, settings: dict[str, Any]) -> None:
        """Change keys, or raise `InputError`."""
        node = self._node
        if node.is_backup_flying and not self._is_restoring:
            raise InputError(BACKUP_IS_FLYING)
        # Whatever the new settings must compile is built here, where the loop does not wait.
        config = node.config.updated(settings)
        is_users = loading.is_users(config.controller)
        OuterLoop(config.updated({"controller": "dfbc"}) if is_users else config)
        reply = node.request(configure_request(settings))
        if not reply.accepted:
            raise InputError(reply.reason)
        node.config, self._has_changed = config, True
        self._config_out.publish(String(data=config.model_dump_json()))

    def _restore(self, changes: String) -> None:
        if self._has_changed:  # they are our own, come back
            return
        node, self._is_restoring = self._node, True
        try:
            wanted = node.config.updated(json.loads(changes.data))
            problem = node.set_parameters_atomically(parameters.changes(node.config, wanted)).reason
        except InputError as error:
            problem = str(error)
        finally:
            self._is_restoring = False
        if problem:
            node.warn_of_setup([f"the live changes from before the restart are lost: {problem}"])
