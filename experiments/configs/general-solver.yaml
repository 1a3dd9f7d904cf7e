# A solver for every degradation, which the ablation and the CNN are measured against.
version: 1
seed_everything: 0
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args:
      windows: [32, 16, 32]
      widths: [32, 48, 64]
      depths: [1, 2, 2]
      hidden: 16
      iterations: 4
      last_iterations: 8
  loss: snr
  cartoon_weight: 0.9
  optimizer:
    class_path: rlrp_torch.training.soap.SOAP
    init_args: {betas: [0.93, 0.99], weight_decay: 0.02, refresh: 30}
  learning_rate: 2e-3
  warmup: 100
data:
  images: [data/train/grey, 6*data/train/colour]
  scenes: 0.5
  scene_pool: 6000
  crop: 96
  batch_size: 4
  colour: 0.15
  degradations:
    - 62*none
    - 11*keep=0.2..0.8
    - 3*mask=scratches
    - 15*blur=mean:2.5..5.5
    - 3*blur=gaussian:0.5..2
    - 3*blur=motion:3..11:0..180
    - 1*blur=disk:1..3
    - 2*blur=mean:2..5,keep=0.4..0.9
  noises:
    - 30*student-t:0.06..0.16
    - 12*student-t:0.005..0.04
    - 11*student-t:0.008..0.3
    - 4*student-t:0.008..0.3,clip=no
    - 5*cauchy:0.008..0.3
    - 3*cauchy:0.008..0.3,clip=no
    - 7*gaussian:0.003..0.3
    - 3*gaussian:0.008..0.3,clip=no
    - 3*ged:0.008..0.3
    - 1*ged:0.008..0.3,clip=no
    - 1*ged:0.003..0.1,shape=0.5
    - 5*salt-and-pepper:0.01..0.35
    - 22*none
  validation_crop: 128
  validation_batches: 8
trainer:
  max_steps: 20000
  precision: bf16-mixed
  val_check_interval: 2000
  num_sanity_val_steps: 0
  log_every_n_steps: 50
