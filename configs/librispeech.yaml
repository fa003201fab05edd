# A few hours of read sentences, such as a part of LibriSpeech: CTC over characters, with no language model.
frontend:
  type: Fbank
  n_mels: 80
  normalize: mean_var
model:
  units: characters
  block: gated
  channels: 112
  layers: 11
  kernel: 9
  dropout: 0
train:
  epochs: 14
  batch_size: 6
  optimizer: muon
  learning_rate: 0.01
  weight_decay: 0.2
  # Five hours of audio, so that none is decoded twice.
  cache_mb: 1200
augment:
  speed: 0.1
test:
  unit: characters
  snrs: [10, 0]
