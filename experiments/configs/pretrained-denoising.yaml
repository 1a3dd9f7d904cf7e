# The shipped solver for noise and masks. It goes after pretrained.yaml: see docs/pretrained.md.
version: 1
seed_everything: 2
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args:
      windows: [32, 16, 64, 32]
  learning_rate: 8e-4
data:
  scene_pool: 3000
  crop: 128
  batch_size: 2
  degradations: [85*none, 12*keep=0.2..0.8, 3*mask=scratches]
  noises:
    - 36*student-t:0.06..0.16
    - 14*student-t:0.01..0.3
    - 3*student-t:0.01..0.3,clip=no
    - 4*cauchy:0.008..0.3
    - 3*cauchy:0.008..0.3,clip=no
    - 6*gaussian:0.015..0.3
    - 2*gaussian:0.015..0.3,clip=no
    - 3*ged:0.015..0.3
    - 1*ged:0.015..0.3,clip=no
    - 1*ged:0.003..0.1,shape=0.5
    - 4*salt-and-pepper:0.01..0.35
    - 28*none
  validation_batches: 15
  validation_crop: 160
trainer:
  max_steps: 7500
  val_check_interval: 750
