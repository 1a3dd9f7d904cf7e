# The shipped solver for clean images and faint white noise. It goes after splitting-solver.yaml.
version: 2
seed_everything: 1
model:
  learning_rate: 7e-4
data:
  # With the cartoons of photographs among the drawings, a face keeps its shading.
  drawings:
    - 3*data/free/drawings
    - flattened/train/grey
    - 4*flattened/train/colour
    - 4*flattened/free/photographs
  scenes: 0.8
  blends: 0.75
  augment: null
  noises:
    - 66*none
    - 22*gaussian:0.004..0.045
    - 2*gaussian:0.005..0.05,shared=0.5..1
    - 3*gaussian:0.008..0.04,vary=2..8
    - 2*poisson:0.008..0.04
    - 3*camera:0.004..0.02
    - 2*student-t:0.003..0.015
trainer:
  max_steps: 4500
  limit_train_batches: null
  val_check_interval: 750
