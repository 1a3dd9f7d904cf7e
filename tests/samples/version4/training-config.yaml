version: 2
seed_everything: 4
model:
  method:
    class_path: rlrp_torch.UnrolledADMM
    init_args: {layers: 2, tau: 0.05, mu: 0.5, c: 0.1, sweeps: 2, learn: [tau, mu, c, steps]}
  rate_factors: {"log_*": 2}
data:
  images: brick
  colour: 0
  degradations: [keep=0.7]
  crop: 16
  batch_size: 2
  validation_batches: 1
trainer: {max_steps: 4, accelerator: cpu}
