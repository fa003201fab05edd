# An entropic filterbank under the decorrelation filter.
frontend:
  type: DecorrelatedCepstrum
  n_mels: 22
  edges: {entropic: {levels: db}}
  deltas: 1
  normalize: mean
