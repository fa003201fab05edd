# The default of train.py: learned edges and exponents, and a small model that trains in under a minute.
frontend:
  type: RootCepstrum
  learn_gamma: true
  per_band: true
  learn_edges: true
  deltas: 1
  normalize: mean_var
