# The usual recipe against noise: log mel, with recorded noise and rooms on the waveform. It has the preset harsh's shares.
# On read sentences, its errors rose with SpecAugment, light or heavy, and with the shares of the preset everyday.
# The noises are those of augment.noise_folder, or else the training halves of --noise.
frontend:
  type: Fbank
  n_mels: 80
  normalize: mean_var
augment:
  # In a comparison, the other front-ends do not get this.
  shared: false
  noise: 0.75
  snr: [-3, 25]
  rooms: 0.35
