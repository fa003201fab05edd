# ETSI's Advanced Front End at 16 kHz: c1 to c12 and c0, with the baseline's deltas and normalisation.
frontend:
  type: AFE
  sample_rate: 16000
  stages: [{type: Select, start: 0, stop: 13}]
  deltas: 2
  normalize: mean_var
