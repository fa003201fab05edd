# 40 log mel energies, normalised over the utterance.
frontend:
  type: Fbank
  n_mels: 40
  normalize: mean_var
