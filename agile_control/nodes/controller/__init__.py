"""The controller node: its loop, and the ways in which users and other nodes reach it."""
