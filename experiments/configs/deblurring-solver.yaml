# The shipped solver for blurs and downsampling: see docs/pretrained.md.
version: 2
seed_everything: 3
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args:
      windows: [32, 16, 32, 16, 32]
      iterations: 5
      last_iterations: 5
      deblurs: true
      informed: true
      smoothing: 5
  cartoon_weight: 0.25
  optimizer:
    class_path: rlrp_torch.training.soap.SOAP
    init_args: {betas: [0.93, 0.99], weight_decay: 0.02, refresh: 30}
  learning_rate: 4e-4
  warmup: 50
data:
  images: [data/train/grey, 6*data/train/colour, 3*data/free/photographs]
  drawings: data/free/drawings
  materials: data/free/materials
  scenes: 0.35
  blends: 0.5
  shaded: 0.3
  scene_pool: 600
  crop: 84
  batch_size: 3
  colour: 0.1
  degradations:
    - 32*blur=mean:2.5..5.5
    - 2*blur=mean:2..9
    - 9*blur=gaussian:0.5..2.2
    - 6*blur=motion:3..13:0..180
    - 11*blur=motion:13..27:0..180
    - 10*blur=shake:9..27
    - 4*blur=disk:1..4
    - 4*blur=mean:2..5,keep=0.4..0.9
    - 10*down=2
    - 7*down=3..4
    - 5*blur=gaussian:0.5..1.6,down=2..3
  noises:
    - 30*student-t:0.004..0.03
    - 30*student-t:0.03..0.16
    - 4*student-t:0.008..0.3
    - 3*student-t:0.008..0.3,clip=no
    - 3*cauchy:0.008..0.3
    - 2*cauchy:0.008..0.3,clip=no
    - 10*gaussian:0.002..0.2
    - 3*gaussian:0.008..0.3,clip=no
    - 2*ged:0.008..0.3
    - 3*salt-and-pepper:0.01..0.35
    - 3*camera:0.006..0.04
    - 7*none
  validation_batches: 12
  validation_crop: 132
trainer:
  max_steps: 3200
  val_check_interval: 800
  num_sanity_val_steps: 0
  log_every_n_steps: 50
