# Ten ADMM layers in place of the PDHG layers. It goes after sampling.yaml or blur.yaml.
version: 2
model:
  method:
    class_path: rlrp_torch.UnrolledADMM
    init_args: {layers: 10}
