# The shipped solver for a camera's grain and resized noise: see docs/pretrained.md.
version: 2
seed_everything: 6
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args: {windows: [32, 16, 64, 32], informed: true, smoothing: 5}
  cartoon_weight: 0.5
  optimizer:
    class_path: rlrp_torch.training.soap.SOAP
    init_args: {betas: [0.93, 0.99], weight_decay: 0.02, refresh: 30}
  learning_rate: 8e-4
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
  scenes: 0.3
  blends: 0.72
  shaded: 0.5
  scene_pool: 400
  crop: 96
  batch_size: 3
  colour: 0.8
  # A camera's own pixels are softer than these photographs, which were all reduced.
  augment:
    class_path: torchvision.transforms.v2.Compose
    init_args:
      transforms:
        - class_path: torchvision.transforms.v2.RandomResizedCrop
          init_args: {size: 96, scale: [0.12, 1], ratio: [1, 1], interpolation: 3}
        - class_path: torchvision.transforms.v2.GaussianBlur
          init_args: {kernel_size: 9, sigma: [0.1, 1.3]}
  degradations: [96*none, 3*keep=0.3..0.9, 1*mask=scratches]
  noises:
    - 36*camera:0.007..0.025,jpeg=68..85
    - 22*camera:0.006..0.025,jpeg=85..98
    - 14*camera:0.008..0.08
    - 14*camera:0.02..0.08,jpeg=60..95
    - 5*gaussian:0.01..0.12,resize=1.3..2.5
    - 3*student-t:0.015..0.08,resize=1.3..2.2
    - 2*camera:0.002..0.007
  validation_batches: 4
  validation_crop: 160
trainer:
  max_steps: 1400
  val_check_interval: 700
  num_sanity_val_steps: 0
  log_every_n_steps: 50
