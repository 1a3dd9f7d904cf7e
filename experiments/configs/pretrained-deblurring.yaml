# The shipped solver for blurs. It goes after pretrained.yaml: see docs/pretrained.md.
version: 1
seed_everything: 1
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args:
      windows: [32, 16, 32, 16, 32]
      iterations: 5
      last_iterations: 5
      deblurs: true
  cartoon_weight: 0.25
  learning_rate: 1.2e-3
data:
  scenes: 0.4
  scene_pool: 2000
  crop: 80
  batch_size: 3
  colour: 0.1
  degradations:
    - 48*blur=mean:2.5..5.5
    - 4*blur=mean:2..9
    - 16*blur=gaussian:0.5..2.2
    - 14*blur=motion:3..13:0..180
    - 7*blur=disk:1..4
    - 7*blur=mean:2..5,keep=0.4..0.9
  noises:
    - 40*student-t:0.004..0.03
    - 20*student-t:0.03..0.16
    - 5*student-t:0.008..0.3
    - 3*student-t:0.008..0.3,clip=no
    - 3*cauchy:0.008..0.3
    - 2*cauchy:0.008..0.3,clip=no
    - 9*gaussian:0.002..0.3
    - 3*gaussian:0.008..0.3,clip=no
    - 3*ged:0.008..0.3
    - 3*salt-and-pepper:0.01..0.35
    - 6*none
  validation_batches: 12
trainer:
  max_steps: 6000
  val_check_interval: 500
