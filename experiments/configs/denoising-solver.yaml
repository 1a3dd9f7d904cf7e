# The shipped solver for heavy tails, strong noise and masks: see docs/pretrained.md.
version: 2
seed_everything: 8
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args: {windows: [32, 16, 64, 32], informed: true, smoothing: 5}
  cartoon_weight: 1.0
  optimizer:
    class_path: rlrp_torch.training.soap.SOAP
    init_args: {betas: [0.93, 0.99], weight_decay: 0.02, refresh: 30}
  learning_rate: 2e-4
  warmup: 50
data:
  images: [data/train/grey, 6*data/train/colour, 3*data/free/photographs]
  # With the cartoons of photographs among the drawings, a face keeps its shading.
  drawings:
    - 3*data/free/drawings
    - flattened/train/grey
    - 4*flattened/train/colour
    - 4*flattened/free/photographs
  materials: data/free/materials
  scenes: 0.55
  blends: 0.68
  shaded: 0.3
  scene_pool: 400
  crop: 112
  batch_size: 2
  colour: 0.36
  degradations: [87*none, 11*keep=0.2..0.8, 2*mask=scratches]
  noises:
    - 46*student-t:0.06..0.16
    - 14*student-t:0.01..0.3
    - 3*student-t:0.01..0.3,clip=no
    - 4*cauchy:0.008..0.3
    - 3*cauchy:0.008..0.3,clip=no
    - 6*gaussian:0.025..0.3
    - 2*gaussian:0.025..0.3,clip=no
    - 3*gaussian:0.03..0.12,vary=2..15,clip=no
    - 2*poisson:0.03..0.5,clip=no
    - 2*student-t:0.02..0.1,resize=1.2..2
    - 3*ged:0.015..0.3
    - 1*ged:0.015..0.3,clip=no
    - 1*ged:0.003..0.1,shape=0.5
    - 5*salt-and-pepper:0.01..0.35
    - 5*none
  validation_batches: 4
  validation_crop: 160
trainer:
  max_steps: 1000
  val_check_interval: 500
  num_sanity_val_steps: 0
  log_every_n_steps: 50
