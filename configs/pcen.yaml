# Per-channel energy normalisation, with its parameters learned for each band.
frontend:
  type: PCEN
  learn: true
