# Ten PPS layers of scalars, for heavy-tailed noise.
version: 1
model:
  method:
    class_path: rlrp_torch.UnrolledPPS
    init_args:
      layers: 10
      learn: [tau, mu, c, steps]
  learning_rate: 0.05
data:
  images: [data/train/grey, 4*data/train/colour]
  colour: 0
  degradations: student-t:0.1
  crop: 64
  batch_size: 4
  validation_crop: 128
trainer:
  max_steps: 500
