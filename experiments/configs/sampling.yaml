# Twenty PDHG layers of scalars, for 60 % of the pixels missing.
version: 1
model:
  method:
    class_path: rlrp_torch.UnrolledPDHG
    init_args:
      layers: 20
      learn: [tau, mu, c, steps]
  learning_rate: 0.05
data:
  images: [data/train/grey, 4*data/train/colour]
  colour: 0
  degradations: student-t:0.1,keep=0.4
  crop: 64
  batch_size: 4
  validation_crop: 128
trainer:
  max_steps: 200
