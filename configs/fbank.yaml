# 80 log mel energies, the usual input of neural models.
frontend:
  type: Fbank
