# Figures from Sun, Romero, Foehn, Kaufmann and Scaramuzza, "A Comparative Study of Nonlinear MPC and
# Differential-Flatness-Based Control for Quadrotor Agile Flight", IEEE T-RO 2022 (arXiv 2109.01365).

# Simulation, on the 76 feasible ellipses. Position RMSE [m] as mean and standard deviation,
# heading RMSE [deg] likewise, and crashes [%].
robustness:
  baseline:
    nmpc+indi: [0.082, 0.047, 2.03, 3.35, 0]
    dfbc+indi: [0.085, 0.043, 5.83, 11.40, 0]
    nmpc+none: [0.084, 0.049, 2.13, 3.38, 0]
    dfbc+none: [0.084, 0.041, 5.91, 11.90, 0]
  drag+50:
    nmpc+indi: [0.184, 0.067, 2.10, 3.33, 0]
    dfbc+indi: [0.194, 0.084, 8.48, 14.50, 0]
    nmpc+none: [0.183, 0.066, 2.11, 3.35, 0]
    dfbc+none: [0.194, 0.084, 8.56, 15.46, 0]
  drag+100:
    nmpc+indi: [0.288, 0.11, 2.25, 3.32, 0]
    dfbc+indi: [0.306, 0.139, 9.32, 11.99, 0]
    nmpc+none: [0.286, 0.109, 2.25, 3.38, 0]
    dfbc+none: [0.305, 0.139, 9.07, 11.44, 0]
  mass-30:
    nmpc+indi: [0.320, 0.106, 2.26, 3.36, 0]
    dfbc+indi: [0.477, 0.108, 10.42, 14.19, 0]
    nmpc+none: [0.320, 0.105, 2.27, 3.38, 0]
    dfbc+none: [0.477, 0.109, 11.26, 17.77, 0]
  mass+30:
    nmpc+indi: [0.747, 1.372, 10.60, 25.66, 9.3]
    dfbc+indi: [0.686, 0.999, 7.11, 13.97, 0]
    nmpc+none: [0.809, 1.455, 11.77, 27.21, 10.7]
    dfbc+none: [0.687, 1.001, 7.21, 14.11, 0]
  cog10:
    nmpc+indi: [0.081, 0.047, 2.09, 3.32, 0]
    dfbc+indi: [0.099, 0.104, 6.46, 13.65, 0]
    nmpc+none: [0.264, 0.094, 2.67, 3.42, 0]
    dfbc+none: [1.499, 1.802, 25.95, 35.69, 20]
  cog15:
    nmpc+indi: [0.083, 0.051, 2.05, 3.30, 0]
    dfbc+indi: [0.378, 1.117, 10.70, 22.52, 5.3]
    nmpc+none: [0.464, 0.557, 4.58, 10.94, 1.3]
    dfbc+none: [3.039, 2.216, 53.62, 41.95, 56]
  ct-30:
    nmpc+indi: [1.362, 1.764, 19.98, 33.88, 18.7]
    dfbc+indi: [1.004, 1.212, 10.06, 19.06, 1.3]
    nmpc+none: [0.939, 1.415, 12.30, 27.13, 10.7]
    dfbc+none: [0.998, 1.216, 8.79, 18.01, 0]
  ct+30:
    nmpc+indi: [0.244, 0.085, 2.13, 3.52, 0]
    dfbc+indi: [0.359, 0.076, 6.14, 9.58, 0]
    nmpc+none: [0.245, 0.085, 2.05, 3.34, 0]
    dfbc+none: [0.36, 0.076, 6.63, 10.87, 0]
  cq-30:
    nmpc+indi: [0.082, 0.049, 2.08, 3.35, 0]
    dfbc+indi: [0.086, 0.047, 6.01, 11.69, 0]
    nmpc+none: [0.085, 0.052, 2.03, 3.37, 0]
    dfbc+none: [0.084, 0.041, 6.23, 13.03, 0]
  cq+30:
    nmpc+indi: [0.082, 0.046, 2.07, 3.34, 0]
    dfbc+indi: [0.085, 0.046, 5.83, 11.61, 0]
    nmpc+none: [0.084, 0.051, 2.07, 3.38, 0]
    dfbc+none: [0.084, 0.04, 5.81, 11.81, 0]
  force5:
    nmpc+indi: [0.254, 0.051, 5.03, 3.48, 0]
    dfbc+indi: [0.302, 0.033, 17.58, 14.77, 0]
    nmpc+none: [0.252, 0.042, 5.08, 3.58, 0]
    dfbc+none: [0.302, 0.031, 17.42, 14.59, 0]
  force10:
    nmpc+indi: [0.725, 1.018, 12.38, 19.02, 5.3]
    dfbc+indi: [0.690, 0.524, 24.81, 16.28, 1.3]
    nmpc+none: [0.716, 1.019, 12.59, 19.07, 5.3]
    dfbc+none: [0.689, 0.524, 24.59, 16.28, 1.3]
  force15:
    nmpc+indi: [1.872, 1.891, 32.14, 35.35, 26.7]
    dfbc+indi: [1.393, 1.070, 32.97, 20.80, 6.7]
    nmpc+none: [1.870, 1.892, 32.13, 35.38, 26.7]
    dfbc+none: [1.391, 1.069, 32.54, 20.58, 6.7]
  moment0.1:
    nmpc+indi: [0.083, 0.048, 2.49, 3.22, 0]
    dfbc+indi: [0.087, 0.049, 7.95, 12.46, 0]
    nmpc+none: [0.153, 0.038, 3.26, 3.35, 0]
    dfbc+none: [0.270, 0.098, 12.04, 13.45, 0]
  moment0.2:
    nmpc+indi: [0.087, 0.051, 3.19, 3.35, 0]
    dfbc+indi: [0.113, 0.088, 13.65, 17.25, 0]
    nmpc+none: [0.319, 0.545, 5.85, 10.71, 1.3]
    dfbc+none: [2.538, 2.079, 54.89, 31.08, 41.3]
  moment0.3:
    nmpc+indi: [0.298, 0.962, 8.40, 17.29, 4.0]
    dfbc+indi: [0.764, 1.663, 26.93, 29.41, 13.3]
    nmpc+none: [0.566, 0.907, 10.87, 17.27, 4.0]
    dfbc+none: [4.949, 0.439, 89.16, 6.88, 98.7]
  latency10:
    nmpc+indi: [0.087, 0.088, 2.21, 3.44, 0]
    dfbc+indi: [0.099, 0.106, 5.73, 11.65, 0]
    nmpc+none: [0.085, 0.065, 2.07, 3.34, 0]
    dfbc+none: [0.097, 0.099, 5.79, 11.05, 0]
  latency30:
    nmpc+indi: [0.280, 0.802, 8.39, 20.12, 2.7]
    dfbc+indi: [0.265, 0.800, 14.34, 25.85, 2.7]
    nmpc+none: [0.158, 0.183, 5.04, 10.47, 0]
    dfbc+none: [0.333, 0.976, 13.73, 25.87, 4.0]
  latency50:
    nmpc+indi: [3.480, 2.235, 64.02, 39.96, 68.0]
    dfbc+indi: [0.694, 1.294, 52.29, 29.12, 6.7]
    nmpc+none: [3.450, 2.217, 65.00, 38.65, 66.7]
    dfbc+none: [0.669, 1.247, 54.82, 30.02, 5.3]

# Simulation, on the 68 infeasible ellipses, crashed flights left out. Mean position RMSE [m] and
# heading RMSE [deg].
infeasible:
  nmpc+indi: [0.40, 12.7]
  dfbc+indi: [0.77, 33.4]

# Real flights. Mean position RMSE [m] and heading RMSE [deg] over the 16 feasible tracks, or those
# that DFBC finished without INDI, and over the 3 infeasible ones. For DFBC with no drag model,
# another table of the paper has 0.271 m.
real_means:
  feasible:
    nmpc+indi: [0.102, 5.967]
    nmpc+none: [0.473, 12.848]
    nmpc+pid: [0.343, 7.562]
    dfbc+indi: [0.122, 7.739]
    dfbc+none: [0.982, 45.845]
  no-drag-model:
    nmpc+indi: [0.249, 6.116]
    dfbc+indi: [0.244, 7.745]
  infeasible:
    nmpc+indi: [0.550, 9.196]
    dfbc+indi: [1.328, 34.915]

# Real flights with INDI. Position RMSE [m] on each track.
real_tracks:
  loop-a: {nmpc: 0.068, dfbc: 0.073}
  loop-b: {nmpc: 0.117, dfbc: 0.125}
  slant-loop-a: {nmpc: 0.077, dfbc: 0.109}
  slant-loop-b: {nmpc: 0.116, dfbc: 0.138}
  vertical-loop-a: {nmpc: 0.069, dfbc: 0.082}
  vertical-loop-b: {nmpc: 0.126, dfbc: 0.177}
  oscillate-a: {nmpc: 0.058, dfbc: 0.164}
  oscillate-b: {nmpc: 0.125, dfbc: 0.129}
  hairpin-a: {nmpc: 0.024, dfbc: 0.049}
  hairpin-b: {nmpc: 0.099, dfbc: 0.117}
  lemniscate-a: {nmpc: 0.056, dfbc: 0.068}
  lemniscate-b: {nmpc: 0.130, dfbc: 0.128}
  split-s: {nmpc: 0.096, dfbc: 0.087}
  racing-track-a: {nmpc: 0.108, dfbc: 0.102}
  racing-track-b: {nmpc: 0.130, dfbc: 0.152}
  racing-track-c: {nmpc: 0.238, dfbc: 0.259}
  vertical-loop-c: {nmpc: 0.318, dfbc: 0.919}
  loop-c: {nmpc: 0.762, dfbc: 1.829}
  lemniscate-c: {nmpc: 0.570, dfbc: 1.237}

# The greatest feasible acceleration [m/s^2] of the ellipses, by plane and ellipticity, at 5, 10, 15
# and 20 m/s.
feasible_up_to:
  horizontal: {1: [40, 40, 40, 40], 2: [20, 40, 40, 40], 5: [10, 20, 30, 40]}
  vertical: {1: [30, 30, 30, 30], 2: [30, 30, 30, 30], 5: [30, 30, 30, 30]}
