"""What each reader gives."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from agile_control.core.messages import Array, topics
from agile_control.logs.loading import Contents
from agile_control.logs.table import Table


class Imported(NamedTuple):
    """Tables by topic, and notices of what was assumed or left out.

    A topic that is not one of ours holds the poses of the rigid body that it is named after.
    """

    tables: dict[str, Table]
    notices: list[str]

    def contents(self) -> Contents:
        """As if read from a bag."""
        pose_type = topics.ROS_TYPES[topics.POSE]
        return Contents(
            tables={f"/{name}": table for name, table in self.tables.items()},
            types={f"/{name}": topics.ROS_TYPES.get(name, pose_type) for name in self.tables},
            counts=Counter({f"/{name}": len(table) for name, table in self.tables.items()}),
        )


def topic(time: Array, **columns: Array | None) -> Table:
    """Messages that were stamped and logged at these times [s]."""
    logged = np.rint(time * 1e9).astype(np.int64)
    given = {name: values for name, values in columns.items() if values is not None}
    return Table({"log_time": logged, "publish_time": logged, "stamp": time, **given})
