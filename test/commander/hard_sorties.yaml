# Flights that were found hard, by seed. Each needs one part of the safety net.
3117:
  vehicle: paper
  trajectory: ellipse:plane=vertical,v=9.3,a=15.9,n=1
  faults: ['mocap-late@0.670:0.46']
  settings:
    controller: dfbc
    safety.fence_min: [-10.7, -1.4, 0.0]
    safety.fence_max: [10.6, 1.4, 20.6]
    plant.mass: 0.7239
    simulation.gust: 0.13
    simulation.world: lab
    simulation.lab.build: 3117
  kind: serious
3084:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=11.3,a=19.2,n=2
  faults: [state-nan-velocity@1.379]
  settings:
    controller: nmpc
    safety.fence_min: [-8.9, -5.0, 0.0]
    safety.fence_max: [8.7, 5.1, 6.4]
    plant.mass: 0.7766
    simulation.gust: 0.72
    simulation.world: lab
    simulation.lab.build: 3084
  kind: serious
3079:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=7.2,a=15.2,n=1
  faults: [accel-stuck@0.938]
  settings:
    controller: dfbc
    safety.fence_min: [-6.2, -5.4, 0.0]
    safety.fence_max: [5.4, 7.1, 7.3]
    plant.mass: 0.7515
    simulation.gust: 0.59
    simulation.world: lab
    simulation.lab.build: 3079
  kind: serious
10403:
  vehicle: paper
  trajectory: ellipse:plane=vertical,v=9.9,a=17.7,n=1
  faults: ['mocap-late@boot:0.196']
  settings:
    controller: nmpc
    safety.fence_min: [-11.5, -1.4, 0.0]
    safety.fence_max: [11.6, 1.4, 22.1]
    plant.mass: 0.7458
    simulation.gust: 0.38
    simulation.world: lab
    simulation.lab.build: 10403
  kind: set-up
10541:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=6.6,a=16.0,n=2
  faults: ['imu-turned@boot:-1.89', 'payload-drop@1.408:0.0634']
  settings:
    controller: dfbc
    safety.fence_min: [-5.2, -3.1, 0.0]
    safety.fence_max: [4.7, 3.4, 7.0]
    plant.mass: 0.7151
    simulation.gust: 0.32
    simulation.world: lab
    simulation.lab.build: 10541
  kind: healthy
10643:
  vehicle: paper
  trajectory: ellipse:plane=vertical,v=8.6,a=22.8,n=1
  faults: ['payload-drop@1.341:0.228', 'table@boot:0.744']
  settings:
    controller: dfbc
    safety.fence_min: [-9.2, -1.4, 0.0]
    safety.fence_max: [11.5, 1.4, 21.2]
    plant.mass: 0.7384
    simulation.gust: 0.84
    simulation.world: lab
    simulation.lab.build: 10643
  kind: healthy
10361:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=12.0,a=29.1,n=1
  faults: [imu-repeat@2.110+0.020, link-noise@0.857, imu-clip@0.444+0.285, mocap-jump@2.778+0.144]
  settings:
    controller: dfbc
    safety.fence_min: [-7.5, -7.5, 0.0]
    safety.fence_max: [7.5, 8.0, 6.4]
    plant.mass: 0.723
    simulation.gust: 1.0
    simulation.world: lab
    simulation.lab.build: 10361
  kind: glitches
10191:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=7.5,a=13.7,n=1
  faults: [net@1.346]
  settings:
    controller: dfbc
    safety.fence_min: [-6.7, -6.0, 0.0]
    safety.fence_max: [6.0, 7.5, 7.3]
    plant.mass: 0.7851
    simulation.gust: 0.54
    simulation.world: lab
    simulation.lab.build: 10191
  kind: fatal
12958:
  vehicle: paper
  trajectory: ellipse:plane=vertical,v=9.2,a=22.4,n=2
  faults: [net@1.867]
  settings:
    controller: dfbc
    safety.fence_min: [-7.5, -1.4, 0.0]
    safety.fence_max: [11.5, 1.4, 10.7]
    plant.mass: 0.7567
    simulation.gust: 0.79
    simulation.world: lab
    simulation.lab.build: 12958
  kind: fatal
11046:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=10.1,a=24.7,n=1
  faults: [accel-stuck@1.952]
  settings:
    controller: nmpc
    safety.fence_min: [-6.5, -6.5, 0.0]
    safety.fence_max: [6.5, 7.0, 6.4]
    plant.mass: 0.7332
    simulation.gust: 0.26
    simulation.world: lab
    simulation.lab.build: 11046
  kind: serious
12956:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=7.0,a=20.1,n=2
  faults: ['mocap-wrong-body@boot:2.52']
  settings:
    controller: nmpc
    safety.fence_min: [-5.8, -3.1, 0.0]
    safety.fence_max: [4.7, 5.2, 7.9]
    plant.mass: 0.7285
    simulation.gust: 0.49
    simulation.world: lab
    simulation.lab.build: 12956
  kind: set-up
588:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=6.8,a=12.3,n=2
  faults: ['mocap-backlog@0.841:0.735']
  settings:
    controller: dfbc
    safety.fence_min: [-5.8, -3.5, 0.0]
    safety.fence_max: [5.6, 3.5, 6.5]
    plant.mass: 0.7181
    simulation.gust: 0.09
    simulation.world: lab
    simulation.lab.build: 588
  kind: serious
272:
  vehicle: paper
  trajectory: ellipse:plane=vertical,v=9.5,a=21.4,n=2
  faults: ['mocap-moving-body@1.127:0.822']
  settings:
    controller: nmpc
    safety.fence_min: [-9.1, -1.4, 0.0]
    safety.fence_max: [12.9, 1.4, 11.8]
    plant.mass: 0.7252
    simulation.gust: 0.83
    simulation.world: lab
    simulation.lab.build: 272
  kind: serious
3618:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=9.3,a=23.8,n=1
  faults: []
  settings:
    controller: nmpc
    safety.fence_min: [-6.0, -6.0, 0.0]
    safety.fence_max: [6.0, 6.4, 6.4]
    plant.mass: 0.7651
    simulation.gust: 0.05
    simulation.world: lab
    simulation.lab.build: 3618
  kind: healthy
40999:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=14.6,a=30.3,n=1
  faults: [accel-stuck@1.674]
  settings:
    controller: nmpc
    safety.fence_min: [-9.6, -9.6, 0.0]
    safety.fence_max: [9.6, 10.2, 6.4]
    plant.mass: 0.7159
    simulation.gust: 0.39
    simulation.world: lab
    simulation.lab.build: 40999
  kind: serious
50098:
  vehicle: heavy
  trajectory: ellipse:plane=horizontal,v=5.3,a=12.8,n=2
  faults: ['rotor-dropout@1.774+2.990:2', imu-repeat@0.564+0.010]
  settings:
    controller: dfbc
    safety.fence_min: [-5.4, -3.4, 0.0]
    safety.fence_max: [5.3, 3.8, 7.5]
    plant.mass: 2.52
    simulation.gust: 0.37
    simulation.world: lab
    simulation.lab.build: 50098
  kind: glitches
50091:
  vehicle: heavy
  trajectory: ellipse:plane=vertical,v=7.8,a=11.5,n=1
  faults: ['rotor-stuck@2.198:1']
  settings:
    controller: nmpc
    safety.fence_min: [-9.7, -1.4, 0.0]
    safety.fence_max: [15.1, 1.4, 19.0]
    plant.mass: 2.498
    simulation.gust: 0.35
    simulation.world: lab
    simulation.lab.build: 50091
  kind: serious
50277:
  vehicle: heavy
  trajectory: ellipse:plane=horizontal,v=10.1,a=16.1,n=1
  faults: ['gyro-scale@boot:2']
  settings:
    controller: dfbc
    safety.fence_min: [-9.4, -9.4, 0.0]
    safety.fence_max: [9.4, 10.1, 6.4]
    plant.mass: 2.471
    simulation.gust: 0.65
    simulation.world: lab
    simulation.lab.build: 50277
  kind: set-up
530:
  vehicle: paper
  trajectory: ellipse:plane=horizontal,v=7.9,a=12.9,n=2
  faults: [mocap-sign@2.412]
  settings:
    controller: nmpc
    safety.fence_min: [-7.9, -4.0, 0.0]
    safety.fence_max: [6.7, 5.7, 8.7]
    plant.mass: 0.7251
    simulation.gust: 0.03
  kind: glitches
5003:
  vehicle: paper
  trajectory: ellipse:plane=vertical,v=10.3,a=21.5,n=2
  faults: [imu-wrap@2.783, mocap-repeat@0.280, 'rotor-dropout@0.262+3.771:2', mocap-freeze@2.447+0.230]
  settings:
    controller: dfbc
    safety.fence_min: [-8.8, -1.4, 0.0]
    safety.fence_max: [13.8, 1.4, 10.9]
    plant.mass: 0.7269
    simulation.gust: 0.59
  kind: glitches
