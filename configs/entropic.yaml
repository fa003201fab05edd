# Suh and Kim: 22 filters designed on the training data, a 20 ms window, 39 features. The normalisation is our choice.
frontend:
  type: MFCC
  n_mels: 22
  edges: entropic
  win_length: 320
  deltas: 2
  normalize: mean_var
