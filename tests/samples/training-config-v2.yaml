version: 2
model:
  method:
    class_path: rlrp_torch.UnrolledPPS
    init_args: {layers: 3, tau: 0.01, mu: 0.01, c: 0.001}
data:
  images: clean
  cartoons: cartoons
  observed: noisy
  drawings: drawings
  materials: materials
  blends: 0.8
  degradations: ["camera:0.02,vary=2,jpeg=80"]
  crop: 16
  batch_size: 2
  validation_batches: 2
trainer: {max_steps: 4, accelerator: cpu}
