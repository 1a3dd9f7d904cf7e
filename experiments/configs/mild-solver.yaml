# The shipped solver for clean images and faint noise: see docs/pretrained.md.
version: 2
seed_everything: 9
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args: {windows: [32, 16, 64, 32], informed: true, smoothing: 5}
  cartoon_weight: 1.5
  optimizer:
    class_path: rlrp_torch.training.soap.SOAP
    init_args: {betas: [0.93, 0.99], weight_decay: 0.02, refresh: 30}
  learning_rate: 6e-4
  warmup: 50
data:
  images: [data/train/grey, 5*data/train/colour, 16*data/free/photographs]
  # With the cartoons of photographs among the drawings, a face keeps its shading.
  drawings:
    - 3*data/free/drawings
    - flattened/train/grey
    - 4*flattened/train/colour
    - 4*flattened/free/photographs
  materials: data/free/materials
  scenes: 0.85
  blends: 0.8
  shaded: 0.5
  scene_pool: 400
  crop: 96
  batch_size: 3
  colour: 0.6
  degradations: [92*none, 5*keep=0.2..0.9, 3*mask=scratches]
  noises:
    - 66*none
    - 22*gaussian:0.004..0.045
    - 2*gaussian:0.005..0.05,shared=0.5..1
    - 3*gaussian:0.008..0.04,vary=2..8
    - 2*poisson:0.008..0.04
    - 5*camera:0.004..0.03
    - 2*student-t:0.003..0.015
  validation_batches: 4
  validation_crop: 160
trainer:
  max_steps: 2000
  val_check_interval: 500
  num_sanity_val_steps: 0
  log_every_n_steps: 50
