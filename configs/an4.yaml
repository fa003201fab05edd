# Continuous speech with a small vocabulary, such as AN4: CTC over whole words.
frontend:
  type: MFCC
  deltas: 2
  normalize: mean_var
model:
  channels: 112
  layers: 5
  subsampling: 4
train:
  epochs: 60
  batch_size: 12
augment:
  speed: 0.1
  time_masks: 3
  feature_masks: 1
