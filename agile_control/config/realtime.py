"""How the onboard processes are scheduled."""

from typing import Annotated

from pydantic import Field

from agile_control.core.keys import Section, key

Cores = tuple[Annotated[int, Field(ge=0, lt=1024)], ...]


class RealtimeConfig(Section):
    """Scheduling of the onboard nodes. Where the system refuses, they warn and carry on."""

    priority: int = key(
        0,
        "",
        "SCHED_FIFO priority of the signal path; the controller runs one lower. 0 is off.",
        ge=0,
        le=98,
    )
    cores: Cores = key((), "", "CPUs for the bridge, estimator and inner loop; empty for any.")
    controller_cores: Cores = key((), "", "CPUs for the outer controller; empty for any.")
    lock_memory: bool = key(False, "", "Keep the onboard processes out of swap.")
    solve_deadline: float = key(
        0.01, "s", "An NMPC step that takes longer is an overrun, and DFBC flies on.", gt=0, le=1
    )
