"""Fits a vehicle's parameters to what its flights recorded.

1. A batch smoother gives the motion, and the markers' rotation, offset and delay. The force is
   then that which the poses show, however the accelerometer shakes.
2. The model's equations are averaged over short windows, so no noisy signal is differenced.
3. Robust least squares fits all values at once, along with nuisances such as wind.
4. An air term that explains the windows kept from the fit worse than the file does is left alone.

A sigma covers noise, and disagreement between equations and between stretches of the flight.
"""
