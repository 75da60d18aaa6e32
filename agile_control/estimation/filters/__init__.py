"""The Kalman filters: of the motion, the airframe, the vehicle, and a flight without poses."""
