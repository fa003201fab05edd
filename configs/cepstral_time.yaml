# Milner and Vaseghi: the 14 x 3 matrix, which ignores a fixed channel with no normalisation.
frontend:
  type: CepstralTimeMatrix
