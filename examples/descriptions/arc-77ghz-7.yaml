# A TI AWR1642 on an arm that turns through 180 degrees, captured by CDOrtona (Apache-2.0).
# `sarflow catalog arc-77ghz-7 --fetch` gives the file. Put this description beside it.

data:
  file: Prova_Esterna_7.bin
  dtype: int16
  samples: 256
  interleave: iiqq        # I0 I1 Q0 Q1
  subtract_mean: true     # removes the leakage from transmitter to receiver

waveform:
  name: fmcw
  start_frequency: 77e9
  chirp_rate: 39.058e12
  sample_rate: 2.652e6
  sample_delay: 3.94e-6
  sign: +1

track:
  name: arc
  radius: 0.213           # the author gives 0.20 m, but this focuses better
  bearing_deg: [0, 180]
  beamwidth_deg: 60
