# For noisy speech, with fewer features than robust_v3. It trains in simulated conditions, so call eval() to test.
frontend:
  n_mels: 40
  # Its side lobes are far lower than Hamming's, so a weak band keeps its own sound.
  window: hann
  degrade: {preset: harsh}
  # 70 dB below the utterance's mean, since the gain is normalised first.
  floor: 1.0e-7
  stages:
    - NormalizeGain
    - type: Branches
      branches:
        # A large root keeps the spectral peaks, which noise reaches last.
        - [{type: Root, gamma: 0.25}, Normalize]
        # A small root keeps the detail that clean speech needs.
        - [{type: Root, gamma: 0.08}, DCT, {type: Deltas, order: 2}, Normalize]
        # The balance of the bands, which normalising each of them removes.
        - [{type: Root, gamma: 0.25}, DCT]
