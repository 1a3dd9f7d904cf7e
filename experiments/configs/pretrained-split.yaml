# A run of the denoising solver mostly on clean scenes. It goes after pretrained-denoising.yaml.
version: 1
seed_everything: 3
model:
  learning_rate: 5e-4
  cartoon_weight: 1.5
data:
  scenes: 0.72
  degradations: [90*none, 8*keep=0.2..0.8, 2*mask=scratches]
  noises:
    - 26*student-t:0.06..0.16
    - 9*student-t:0.01..0.3
    - 2*student-t:0.01..0.3,clip=no
    - 3*cauchy:0.008..0.3
    - 2*cauchy:0.008..0.3,clip=no
    - 4*gaussian:0.015..0.3
    - 1*gaussian:0.015..0.3,clip=no
    - 2*ged:0.015..0.3
    - 1*ged:0.015..0.3,clip=no
    - 1*ged:0.003..0.1,shape=0.5
    - 3*salt-and-pepper:0.01..0.35
    - 56*none
trainer:
  max_steps: 4000
  val_check_interval: 1000
