# What differed in the first 4,500 steps of the general solver: see docs/pretrained.md.
version: 1
model:
  method:
    class_path: rlrp_torch.unrolled.network.LearnedSolver
    init_args: {iterations: 3, last_iterations: 3}
  learning_rate: 3e-3
  cartoon_weight: 0.7
data:
  crop: 64
  batch_size: 8
  degradations:
    - 78*none
    - 7*keep=0.2..0.9
    - 4*mask=scratches
    - 4*blur=mean:2..6
    - 2*blur=gaussian:0.5..2
    - 2*blur=motion:3..11:0..180
    - 1*blur=disk:1..3
    - 2*blur=mean:2..5,keep=0.4..0.9
  noises:
    - 30*student-t:0.06..0.16
    - 13*student-t:0.008..0.3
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
trainer:
  max_steps: 4500
