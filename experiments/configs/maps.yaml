# Seven ADMM layers, each with learned maps of τ and c, for the cartoons of colour images.
version: 2
model:
  method:
    class_path: rlrp_torch.UnrolledADMM
    init_args:
      layers: 7
      tau: 0.2
      mu: 0.5
      c: 0.1
      mu_size: 64
      colour: coupled
      learn: [tau, mu, c, steps]
      predictors:
        - &maps {class_path: rlrp_torch.MapPredictor, init_args: {detach: true}}
        - *maps
        - *maps
        - *maps
        - *maps
        - *maps
        - *maps
  restored_weight: 0.1
  cartoon_weight: 1
  optimizer:
    class_path: rlrp_torch.training.SOAP
    init_args: {betas: [0.93, 0.99], weight_decay: 0.0, refresh: 30}
  learning_rate: 1.5e-3
  rate_factors: {"log_*": 12, step_offsets: 12}
  warmup: 50
data:
  drawings: data/free/drawings
  materials: data/free/materials
  blends: 1
  colour: 1
  degradations: none
  noises: [11*none, 9*student-t:0.07..0.13]
  crop: 64
  batch_size: 4
  validation_batches: 4
  validation_crop: 128
trainer:
  max_steps: 4400
  precision: bf16-mixed
  val_check_interval: 550
  num_sanity_val_steps: 0
  log_every_n_steps: 50
