# A run of the deblurring solver on stronger noise. It goes after pretrained-shaded.yaml.
version: 1
seed_everything: 5
model:
  learning_rate: 7e-4
data:
  noises:
    - 28*student-t:0.004..0.03
    - 36*student-t:0.03..0.16
    - 5*student-t:0.008..0.3
    - 3*student-t:0.008..0.3,clip=no
    - 3*cauchy:0.008..0.3
    - 2*cauchy:0.008..0.3,clip=no
    - 9*gaussian:0.002..0.3
    - 3*gaussian:0.008..0.3,clip=no
    - 3*ged:0.008..0.3
    - 3*salt-and-pepper:0.01..0.35
    - 5*none
trainer:
  max_steps: 6000
