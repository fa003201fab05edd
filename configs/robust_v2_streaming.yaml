# The form of robust_v2 that streams, with 40 ms of look-ahead. Call eval() to test.
frontend:
  n_mels: 40
  window: hann
  degrade: true
  floor: 1.0e-7
  stages:
    - type: Branches
      branches:
        - [{type: Root, gamma: 0.25}]
        - [{type: Root, gamma: 0.08}, DCT, {type: Deltas, order: 2}]
  normalize: {type: Normalize, window: 300, std_epsilon: 0.001}
