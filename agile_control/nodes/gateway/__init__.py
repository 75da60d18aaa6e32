"""The way to other computers, in two processes, so that nothing that flies waits for a network.

`relay` is a node on shared memory like the others. `gateway` has the network's transport, and
shows the nodes' topics and services there. A process can load only one middleware and one DDS
profile, hence the two.
"""
