# The last run of the shipped denoising solver. It goes after denoising-solver.yaml.
version: 2
seed_everything: 5
model:
  learning_rate: 2.5e-4
data:
  # With the cartoons of photographs among the drawings, a face keeps its shading.
  drawings:
    - 3*data/free/drawings
    - flattened/train/grey
    - 4*flattened/train/colour
    - 4*flattened/free/photographs
trainer:
  max_steps: 2000
  val_check_interval: 500
