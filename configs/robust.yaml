# Two views of 40 mel bands, for noisy speech, with nothing random in training. robust_v3 makes fewer errors.
frontend:
  n_mels: 40
  stages:
    - type: Branches
      branches:
        # A large root keeps the spectral peaks, which noise reaches last.
        - [{type: Root, gamma: 0.25}]
        # A small root keeps the detail that clean speech needs, once steady noise has been suppressed.
        - [SuppressNoise, {type: Root, gamma: 0.08}, DCT, {type: Deltas, order: 2}]
  normalize: mean_var
