# The shipped solver for a camera's grain and resized noise. It goes after splitting-solver.yaml.
version: 2
seed_everything: 4
model:
  cartoon_weight: 0.5
  learning_rate: 8e-4
data:
  # With the cartoons of photographs among the drawings, a face keeps its shading.
  drawings:
    - 3*data/free/drawings
    - flattened/train/grey
    - 4*flattened/train/colour
    - 4*flattened/free/photographs
  scenes: 0.36
  colour: 0.8
  degradations: [96*none, 3*keep=0.3..0.9, 1*mask=scratches]
  noises:
    - 46*camera:0.007..0.025,jpeg=68..85
    - 14*camera:0.006..0.025,jpeg=85..98
    - 12*camera:0.008..0.08
    - 8*camera:0.02..0.07,jpeg=60..90
    - 4*gaussian:0.01..0.12,resize=1.3..2.5
    - 2*student-t:0.015..0.08,resize=1.3..2.2
    - 3*camera:0.002..0.007
trainer:
  max_steps: 3000
  limit_train_batches: null
  val_check_interval: 750
