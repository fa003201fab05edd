# The form of robust_v2 that streams, with 40 ms of look-ahead. Call eval() to test.
frontend:
  n_mels: 40
  window: hann
  degrade: {preset: harsh}
  floor: 1.0e-7
  stages:
    - type: Branches
      branches:
        # The epsilon keeps the first frames, whose deviation is tiny, from magnifying roundings.
        - [{type: Root, gamma: 0.25}, &sliding {type: Normalize, window: 300, std_epsilon: 0.001}]
        - [{type: Root, gamma: 0.08}, DCT, {type: Deltas, order: 2}, *sliding]
        # A stream has no utterance to take its level from, so this branch follows the level: 20 dB make 2.5 times.
        - [{type: Root, gamma: 0.2}, DCT]
