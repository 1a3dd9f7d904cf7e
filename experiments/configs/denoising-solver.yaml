# The shipped solver for clean images, every noise and every mask: see docs/pretrained.md.
version: 2
seed_everything: 17
model:
  method:
    class_path: rlrp_torch.unrolled.network.UnrolledHQS
    init_args: {influence: 16, sees_clipping: true, sees_skew: true}
  cartoon_weight: 1.0
  optimizer:
    class_path: rlrp_torch.training.SOAP
    init_args: {betas: [0.94, 0.99], weight_decay: 0.03, refresh: 40}
  learning_rate: 2.5e-4
  rate_factors:
    "*facts*": 0.5
    "*settings_of*": 0.5
    "*.modulations.*": 0.5
    "*.summarise.*": 0.5
    "*.corrections.*": 10
    "centring.*": 20
  warmup: 60
  hold: 0.1
  ema: 0.995
  clip: 27
data:
  images: [data/free/flickr, 4*data/free/photographs]
  drawings: data/free/drawings
  materials: data/free/materials
  scenes: 0.48
  blends: 0.72
  shaded: 0.3
  variety:
    subjects: 0.5
    lettering: 0.14
    photographic: 0.1
    overlaid: 0.15
    patterns: 0.1
    noiseless: 0.42
    bystanders: 0.18
    trimmed: 0.15
    shots: 0.19
    specimens: 0.2
    textures: 0.24
    detailed: 0.12
    striped: 0.02
  crop: 96
  batch_size: 4  # Few, so that one steep image does not drown the others.
  colour: 0.43
  degradations: [100*none, 20*keep=0.2..0.7, 1*mask=scratches, 20*mask=random]
  noises:
    - 40*noise=random
    - 4*random:0.006..0.03
    - 31*student-t:0.06..0.16
    - 8*student-t:0.16..0.26
    - 4*student-t:0.01..0.3
    - 3*cauchy:0.01..0.3
    - 2*cauchy:0.01..0.3,clip=no
    - 18*gaussian:0.04..0.2,clip=no
    - 3*gaussian:0.03..0.1
    - 9*gaussian:0.015..0.06,resize=1.4..2.5
    - 13*gaussian:0.004..0.03
    - 3*ged:0.015..0.3
    - 2*poisson:0.1..0.5,clip=no
    - 4*poisson:0.5..1.1,clip=no
    - 10*salt-and-pepper:0.01..0.35
    - 3*camera:0.006..0.03,jpeg=68..95
  validation_batches: 32
  validation_crop: 128
trainer:
  precision: bf16-mixed
  max_steps: 3400
  accumulate_grad_batches: 2
  val_check_interval: 1700
  num_sanity_val_steps: 0
  log_every_n_steps: 50
