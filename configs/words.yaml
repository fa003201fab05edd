# Isolated words, with the filterbank edges and a root exponent for each band learned along with the model.
frontend:
  type: RootCepstrum
  learn_gamma: true
  per_band: true
  learn_edges: true
  deltas: 1
  normalize: mean_var
model:
  channels: 96
  layers: 4
train:
  epochs: 30
augment:
  speed: 0.1
  time_masks: 2
  feature_masks: 1
