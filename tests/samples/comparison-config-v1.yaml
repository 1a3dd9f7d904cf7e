version: 1
methods:
  - median
  - {method: TV, name: TV-léger, options: {smoothing: 5e-1}}
images: [camera, "synthetic:1"]
degradations:
  noise: student-t:0.1
  holes: {noise: cauchy, scale: 5e-2, keep: 0.4}
size: 16
seeds: 2
