# Thirty PDHG layers of scalars, for a 4 x 4 mean blur.
version: 1
model:
  method:
    class_path: rlrp_torch.UnrolledPDHG
    init_args:
      layers: 30
      # The converged solver's weights, tuned on held-out images, for this one noise level.
      tau: 0.0011
      mu: 0.024
      mu_size: 128
      c: 0.012
      learn: [tau, mu, c, steps]
  learning_rate: 0.05
data:
  images: [data/train/grey, 4*data/train/colour]
  colour: 0
  degradations: student-t:0.01,blur=mean:4
  crop: 64
  batch_size: 4
  validation_crop: 128
trainer:
  max_steps: 250
