# The plain network, on the general solver's data and for as many steps. It goes after that config:
# rlrp train -c experiments/configs/general-solver.yaml -c experiments/configs/cnn.yaml -o runs/cnn
version: 1
model:
  method:
    class_path: rlrp_torch.baselines.cnn.CNN
    init_args:
      widths: [48, 64, 96]
      depths: [4, 6, 4]
      pretrained: false
trainer:
  max_steps: 24500
