"""The ROS 2 nodes, which only move messages between the stages, and how they are started."""
