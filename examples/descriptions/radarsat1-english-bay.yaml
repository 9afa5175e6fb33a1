# RADARSAT-1 raw stripmap of Vancouver, from the data that accompanies Cumming and Wong, Digital Processing of
# Synthetic Aperture Radar Data. Put this description beside AGC_attenuation_values.mat.

data:
  file: english-bay/CDdata1.mat
  variable: data
  axes: [pulse, sample]
  gain_db:                # undoes the receiver's automatic gain control
    file: AGC_attenuation_values.mat
    variable: nom_attenuation
    first: 7768           # the block's first line in the whole scene

waveform:
  name: pulsed
  carrier: 5.3e9
  chirp_rate: -0.72135e12
  pulse_length: 41.75e-6
  sample_rate: 32.317e6
  prf: 1256.98
  near_range: 993513.0
  doppler_centroid: -7055.88  # 486 Hz less six times the prf
  sign: -1

track:
  name: rail
  speed: 7062             # the effective speed
