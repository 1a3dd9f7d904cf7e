# The run that made rlrp_torch/baselines/weights/gat.safetensors:
#   python -m experiments.train_gat --output gat.safetensors
version: 1
seed: 0
steps: 5500
batch_size: 8
size: 48
largest_noise: 0.1
learning_rate: 0.003
