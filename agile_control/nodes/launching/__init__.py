"""The graph of processes that make up a flight, and how they are started and stopped."""
