# The shipped network's last U-Net, trained by experiments.train_refiner: see docs/pretrained.md.
version: 1
examples: 5000
steps: 10000
batch_size: 3
crop: 160
learning_rate: 0.002
data:
  images: [data/train/colour]
  scenes: 1
  crop: 208
  colour: 0.15
  seed: 2
  degradations: [88*none, 6*keep=0.3..0.8, 2*mask=scratches, 4*blur=mean:2..5]
  noises:
    - 55*none
    - 22*student-t:0.06..0.16
    - 12*student-t:0.005..0.3
    - 7*gaussian:0.003..0.3
    - 2*cauchy:0.008..0.3
    - 2*salt-and-pepper:0.01..0.35
