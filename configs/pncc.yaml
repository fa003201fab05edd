# Kim and Stern's power-normalised cepstra, with the baseline's deltas and normalisation.
frontend:
  type: PNCC
  deltas: 2
  normalize: mean_var
