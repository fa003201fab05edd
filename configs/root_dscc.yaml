# Learned roots with DSCC appended: two branches on one filterbank.
frontend:
  n_mels: 40
  stages:
    - type: Branches
      branches:
        - [{type: Root, gamma: 0.15, learn: true, per_band: true}, DCT]
        - [{type: Difference, lag: 3}, Gaussianize, DCT, {type: Append, stages: [Difference]}]
  normalize: mean_var
