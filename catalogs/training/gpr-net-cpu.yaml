# For `sarflow train`. Sized for one CPU core; it made the weights that come with sarflow.
method: gpr-net
seed: 0
network: {width: 8, levels: 3, crop: 40, kernel: 41, sees_support: true}
geometries:
  train: 540
  validation: 60
  baseline: [50, 300]
  bistatic_angle_deg: [5, 45]
  squint_deg: [-30, 30]
  least_fit: 0.7
scenes: {scatterers: 12, spread_db: 30, cluttered: 0.4, noise_alone: 0.06}
schedule: {steps: 5500, batch: 8, rate: 8e-3, shape: one-cycle, checkpoint_every: 500}
