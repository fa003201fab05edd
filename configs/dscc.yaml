# Kumar, Kim and Stern: 13 MFCCs and 26 delta-spectral cepstra, normalised.
frontend:
  type: DSCC
  static: true
  normalize: mean_var
