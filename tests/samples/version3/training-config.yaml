version: 2
seed_everything: 3
model:
  method:
    class_path: rlrp_torch.unrolled.stack.UnrolledADMM
    init_args:
      layers: 2
      learn: [tau, mu, c, steps]
      prior: {class_path: rlrp_torch.terms.blocks.BlockLowRank, init_args: {size: 8}}
      predictors:
        class_path: rlrp_torch.unrolled.maps.MapPredictor
        init_args: {channels: 1, widths: [3], depths: [1]}
  optimizer:
    class_path: rlrp_torch.training.soap.SOAP
  ema: 0.5
data:
  images: brick
  colour: 0
  degradations: [keep=0.7]
  crop: 16
  batch_size: 2
  validation_batches: 1
trainer: {max_steps: 4, accelerator: cpu}
