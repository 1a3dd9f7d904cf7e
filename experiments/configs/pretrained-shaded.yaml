# A run of either solver that keeps faces and folds in the cartoon: see docs/pretrained.md.
version: 1
seed_everything: 4
model:
  learning_rate: 4e-4
data:
  shaded: 0.3
  scene_pool: 2500
trainer:
  max_steps: 5000
  precision: 32
  val_check_interval: 1000
