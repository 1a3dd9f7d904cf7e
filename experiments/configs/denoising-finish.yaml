# The denoiser's short second run, which teaches it to tell salt on a fine texture from the
# texture's own glints. It goes after denoising-solver.yaml: see docs/pretrained.md.
version: 2
seed_everything: 19
model:
  learning_rate: 1e-4
  warmup: 20
data:
  scenes: 0.38
  variety: {bystanders: 0.25, specimens: 0.15, textures: 0.45, spoiled: 0.7}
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
    - 6*gaussian:0.015..0.06,resize=1.4..2.5
    - 13*gaussian:0.004..0.03
    - 3*ged:0.015..0.3
    - 2*poisson:0.1..0.5,clip=no
    - 4*poisson:0.5..1.1,clip=no
    - 40*salt-and-pepper:0.04..0.35
    - 3*camera:0.006..0.03,jpeg=68..95
  validation_batches: 8
trainer:
  max_steps: 320
