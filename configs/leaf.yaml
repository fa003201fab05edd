# After LEAF (Zeghidour and others): learned Gabor bands under learned PCEN, on each frame's spectrum.
frontend:
  type: PCEN
  filterbank: gabor
  learn_edges: true
  learn: true
  f_min: 60
  window: hann
  preemphasis: 0
  # LEAF's starting values: a smoother that takes 4% of each frame.
  time_constant: 0.245
  alpha: 0.96
