# The plain network, on the shipped solvers' images and noises, with their masks and the shorter of
# their blurs. It goes after denoising-solver.yaml: see docs/pretrained.md.
version: 2
model:
  method:
    class_path: rlrp_torch.baselines.CNN
    init_args: {widths: [48, 64, 96], depths: [4, 6, 4], pretrained: false}
  learning_rate: 4e-4
  clip: 0
  white: 1
  rate_factors: {}
data:
  variety: {patterns: 0, highlights: 0.03}
  degradations:
    - 96*none
    - 8*keep=0.2..0.8
    - 1*mask=scratches
    - 12*mask=random
    - 8*blur=mean:2.5..5.5
    - 4*blur=gaussian:0.5..2.4
trainer:
  max_steps: 9000
  val_check_interval: 6000
