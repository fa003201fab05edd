# Sarikaya and Hansen: the root 0.08 of 24 band magnitudes, in 39 features. The normalisation is our choice.
frontend:
  type: RootCepstrum
  gamma: 0.08
  deltas: 2
  normalize: mean_var
