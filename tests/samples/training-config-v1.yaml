version: 1
model:
  method:
    class_path: rlrp_torch.UnrolledPDHG
    init_args: {layers: 3, learn: [tau, mu, c, steps]}
  learning_rate: 1e-1
  warmup: 0
data:
  degradations: ["student-t:0.05,keep=0.8,blur=mean:2"]
  crop: 16
  batch_size: 2
  validation_batches: 1
trainer: {max_steps: 4, accelerator: cpu}
