# Kumar, Kim and Stern: 13 cepstra of the Advanced Front End and 26 delta-spectral cepstra, normalised.
frontend:
  type: AFE
  sample_rate: 16000
  stages: [{type: Select, start: 0, stop: 13}]
  append: {type: DSCC}
  normalize: mean_var
