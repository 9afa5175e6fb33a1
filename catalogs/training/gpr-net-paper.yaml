# For `sarflow train`: the settings of Cho and others (2025). They state no width, levels, kernel or number of steps.
# A network that has seen only centred points may draw one whatever it is shown, so do not trust it on scenes.
method: gpr-net
seed: 0
network: {width: 32, levels: 4, crop: 192, kernel: 41, sees_support: false}
geometries:
  train: 8000
  validation: 1000
  baseline: [50, 300]
  bistatic_angle_deg: [5, 45]
  squint_deg: [-30, 30]
scenes: {scatterers: 1}
schedule: {steps: 100000, batch: 4, rate: 3e-5, shape: constant, checkpoint_every: 2000}
