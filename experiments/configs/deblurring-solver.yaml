# The shipped solver for blurs and downsampling. It goes after denoising-solver.yaml: see
# docs/pretrained.md.
version: 2
seed_everything: 18
model:
  method:
    class_path: rlrp_torch.unrolled.network.UnrolledHQS
    init_args: {sees_skew: false, heeds_outliers: true, finds_lights: true}
  cartoon_weight: 0.25
  learning_rate: 1.5e-4
  rate_factors:
    "*facts*": 0.5
    "*settings_of*": 0.5
    "*.modulations.*": 0.5
    "*.summarise.*": 0.5
    "*.corrections.*": 10
  clip: 7
  white: 1
data:
  scenes: 0.3
  blends: 0.86
  variety:
    patterns: 0.06
    noiseless: 0.1
    bystanders: 0
    trimmed: 0.3
    shots: 0
    specimens: 0
    textures: 0
    detailed: 0
    striped: 0
    highlights: 0.22
  crop: 80
  colour: 0.15
  degradations:
    - 30*blur=mean:2.5..5.5
    - 2*blur=mean:2..9
    - 12*blur=gaussian:0.5..2.4
    - 7*blur=motion:3..13:0..180
    - 9*blur=motion:13..27:0..180
    - 9*blur=shake:9..27
    - 4*blur=disk:1..4
    - 4*blur=mean:2..5,keep=0.4..0.9
    - 10*down=2
    - 6*down=3..4
    - 4*blur=gaussian:0.5..1.6,down=2..3
  noises:
    - 36*student-t:0.004..0.03
    - 22*student-t:0.03..0.16
    - 22*noise=random
    - 2*student-t:0.008..0.3,clip=no
    - 3*cauchy:0.008..0.3
    - 10*gaussian:0.002..0.1
    - 4*gaussian:0.001..0.02,jpeg=50..95
    - 2*salt-and-pepper:0.01..0.35
    - 4*none
  validation_batches: 22
  validation_crop: 112
trainer:
  max_steps: 720
