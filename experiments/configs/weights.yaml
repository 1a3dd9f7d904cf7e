# The network that chooses the weights of `decompose`: see docs/noise.md.
version: 2
seed_everything: 2
model:
  method:
    class_path: rlrp_torch.UnrolledAutomatic
    init_args:
      network: {class_path: rlrp_torch.WeightNetwork}
      plain: 0.1
  cartoon_weight: 0.3  # On clean scenes the two losses trade their weights.
  optimizer:
    class_path: rlrp_torch.training.SOAP
    init_args: {betas: [0.94, 0.99], weight_decay: 0.02, refresh: 40}
  learning_rate: 1.5e-3
  rate_factors: {"*.steer_*": 0.5}
  warmup: 60
  hold: 0.2
  ema: 0.995
  clip: 50
data:
  images: [data/free/flickr, 4*data/free/photographs]
  drawings: data/free/drawings
  materials: data/free/materials
  scenes: 0.48
  blends: 0.92
  shaded: 0.3
  variety:
    subjects: 0.45
    lettering: 0.14
    photographic: 0.05
    overlaid: 0.13
    noiseless: 0.55
    bystanders: 0.1
    trimmed: 0.15
    shots: 0.1
    specimens: 0.2
    textures: 0.22
    detailed: 0.35
    softened: 0.25
    taught: 0.17
    striped: 0.06
  crop: 96
  batch_size: 3
  colour: 0.45
  degradations:
    - 82*none
    - 6*keep=0.2..0.8
    - 2*mask=scratches
    - 10*mask=random
    - 6*blur=gaussian:0.6..2.2
    - 6*blur=mean:2..7
    - 2*blur=motion:3..15:0..180
    - 1*blur=disk:1..3.5
    - 1*blur=gaussian:0.6..2,keep=0.4..0.9
  noises:
    - 45*noise=random
    - 9*random:0.004..0.03
    - 24*student-t:0.05..0.16
    - 4*student-t:0.01..0.3
    - 5*student-t:0.004..0.03
    - 3*cauchy:0.01..0.3
    - 1*cauchy:0.01..0.3,clip=no
    - 13*gaussian:0.03..0.2,clip=no
    - 13*gaussian:0.002..0.04
    - 4*gaussian:0.015..0.06,resize=1.4..2.5
    - 2*ged:0.015..0.3
    - 3*poisson:0.1..1.1,clip=no
    - 7*salt-and-pepper:0.01..0.35
    - 2*camera:0.006..0.03,jpeg=68..95
    - 2*speckle:0.05..0.5,clip=no
    - 1*log-speckle:0.03..0.15
  validation_batches: 12
  validation_crop: 112
trainer:
  max_steps: 11000
  val_check_interval: 2200
  num_sanity_val_steps: 0
  log_every_n_steps: 50
