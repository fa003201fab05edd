# The baseline to beat. Without deltas and normalisation, MFCC would flatter every other front-end.
frontend:
  type: MFCC
  deltas: 2
  normalize: mean_var
