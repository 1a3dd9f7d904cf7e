# A solver that splits clean images, from which the mild and grain solvers start: see docs/pretrained.md.
version: 2
seed_everything: 0
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args: {windows: [32, 16, 64, 32], informed: true, smoothing: 5}
  cartoon_weight: 1.5
  optimizer:
    class_path: rlrp_torch.training.soap.SOAP
    init_args: {betas: [0.93, 0.99], weight_decay: 0.02, refresh: 30}
  learning_rate: 1e-3
  warmup: 30
data:
  images: [data/train/grey, 5*data/train/colour, 16*data/free/photographs]
  drawings: data/free/drawings
  materials: data/free/materials
  scenes: 0.62
  blends: 0.72
  shaded: 0.5
  scene_pool: 1000
  crop: 96
  batch_size: 3
  colour: 0.6
  # A camera's own pixels are softer than these photographs, which were all reduced.
  augment:
    class_path: torchvision.transforms.v2.RandomResizedCrop
    init_args: {size: 96, scale: [0.08, 1.6], ratio: [1, 1], interpolation: 3}
  degradations: [92*none, 5*keep=0.2..0.9, 3*mask=scratches]
  noises:
    - 40*none
    - 28*camera:0.006..0.025,jpeg=85..98
    - 10*camera:0.008..0.07
    - 3*camera:0.015..0.06,jpeg=60..90
    - 8*gaussian:0.004..0.04
    - 2*gaussian:0.005..0.05,shared=0.5..1
    - 2*gaussian:0.008..0.04,vary=2..8
    - 2*poisson:0.008..0.04
    - 3*gaussian:0.01..0.1,resize=1.2..2.5
    - 2*student-t:0.015..0.08,resize=1.2..2.2
    - 1*student-t:0.003..0.015
  validation_batches: 12
  validation_crop: 160
trainer:
  max_steps: 8500
  limit_train_batches: 4250 # The next run does the second half of the decay.
  val_check_interval: 850
  num_sanity_val_steps: 0
  log_every_n_steps: 50
