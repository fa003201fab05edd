# Jung: 13 cepstra after the decorrelation filter, their deltas, and mean subtraction.
frontend:
  type: DecorrelatedCepstrum
  deltas: 1
  normalize: mean
