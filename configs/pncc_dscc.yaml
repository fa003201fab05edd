# PNCC with DSCC appended. Each keeps its filterbank, and they share PNCC's FFT.
frontend:
  type: Combined
  parts:
    - type: PNCC
    - {type: DSCC, win_length: 409, n_fft: 1024}
  normalize: mean_var
