"""The simulated vehicle, its surroundings, and the loop that flies it without ROS."""
