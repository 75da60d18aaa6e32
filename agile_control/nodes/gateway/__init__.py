"""The way to other computers, in three processes, so that nothing that flies waits for a network.

`relay` is a node on shared memory like the others. `gateway` hears only this computer and the
admitted ones, and shows them the nodes' topics and services. `open_gateway` hears only the rest,
and shows them the topics. So whatever a stranger sends ends in a process that no flight needs.
"""
