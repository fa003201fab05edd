# Log mel energies, the usual input of neural models.
frontend:
  type: Fbank
  n_mels: 40
  normalize: mean_var
