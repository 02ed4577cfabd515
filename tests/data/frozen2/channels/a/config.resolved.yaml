format: 1
name: null
objects:
  jets: null
  met: null
  photons: null
  muons: null
selection:
  jet_pt: 0.0
  met: 0.0
  delta_r: 1.0
  photon_id: medium
  muon_id: loose
  dimuon_mass:
  - 60.0
  - 120.0
  weights: []
tail_variable: met
tail_cut: 1000.0
validation_cut: null
features:
- mass
- tau
working_points:
- 0.1
luminosity: 10.0
channel_by: []
channel_luminosity: {}
max_events: 1000000
flow:
  members: 1
  layers: 1
  knots: 10
  hidden: 32
  affine: true
  epochs: 2
  batch_size: 512
  learning_rate: 0.01
  schedule: one_cycle
  thin: true
  fraction: 0.3
  min_events: 10000
  max_events: 400000
  device: auto
classifier:
  members: 1
  rounds: 5
  leaves: 6
  min_leaf: 100
  learning_rate: 0.15
  l2: 20.0
  early_stopping: false
  binning: even
  template: sideband
  oversample: 4.0
  split: folds
  folds: 2
sequence:
  steps: 12
  learners:
  - lumps
  - trees
background:
  drift: 0.02
  shape: 0.003
  rate: 0.5
  slope: 0.2
  learned: 0.4
  migration: 0.02
  level: 0.1
systematics:
  jet_mass_scale: null
  jet_energy_scale: null
  met_scale: null
  weights: {}
plots:
  draw: false
  style: plain
  label: null
  energy: null
  labels: {}
  units: {}
