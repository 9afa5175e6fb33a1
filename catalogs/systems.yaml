# Radar systems for sf.simulate. SI units; `sarflow plugins NAME` explains a sensor's or a geometry's options.
systems:
  vehicle-x-fmcw:
    summary: X-band FMCW on a car, 400 MHz; the scene is 51 m square around the origin
    sensor:
      name: fmcw
      start_frequency: 9.7e9
      chirp_rate: 3.90625e12  # 400 MHz in 102.4 microseconds
      sample_rate: 10e6
      samples: 1024
    geometry: {name: linear, speed: 21.6, range: 200, height: 25, beamwidth_deg: 30}
    prf: 1000
    pulses: 512
    grid: {x: [-25.6, 25.4], y: [-25.6, 25.4], spacing: 0.2}

  vehicle-x-pulsed:
    summary: X-band pulses from a car, 600 MHz; the scene is 178 m along x by 132 m around the origin
    sensor:
      name: pulsed
      carrier: 9.66e9
      chirp_rate: 1.5e15
      pulse_length: 0.4e-6
      sample_rate: 800e6
      samples: 1024
      near_range: 497.04566  # puts the origin on sample 352
    geometry: {name: linear, speed: 21.72, range: 563, height: 25, beamwidth_deg: 6}
    prf: 1000
    pulses: 8192
    focuser: range-doppler

  airborne-x:
    summary: X-band stripmap from 20 km, one pixel a sample; the scene is 307 m along x by 1.4 km around the origin
    sensor:
      name: pulsed
      carrier: 9.6e9
      chirp_rate: 0.25e12
      pulse_length: 25e-6
      sample_rate: 7.5e6
      samples: 256
      near_range: 19320.47043  # puts the origin on sample 34
    geometry:
      name: linear
      speed: 120
      range: 20e3
      height: 5000
      beamwidth_deg: 0.346  # 0.638 wavelengths over an antenna of 3.3 m
    prf: 100
    pulses: 256
    focuser: range-doppler

  airborne-spotlight:
    summary: Squinted X-band spotlight from 16 km, 300 MHz; the scene is 375 m square around the origin
    sensor: {name: stepped-frequency, start_frequency: 9.45e9, frequency_step: 300e3, samples: 1000}
    geometry: {name: linear, mode: spotlight, speed: 100, range: 16e3, height: 3000, squint_deg: -17}
    prf: 200
    pulses: 1000
    grid: {x: [-187.5, 187.125], y: [-187.5, 187.125], spacing: 0.375}

  forward-w:
    summary: W-band FMCW that scans ahead, 150 MHz; the scene is 250 to 350 m along +x, within 8 degrees
    sensor:
      name: fmcw
      start_frequency: 93.925e9
      chirp_rate: 1.171875e12  # 150 MHz in 128 microseconds
      sample_rate: 4e6
      samples: 512
    geometry: {name: forward-scan, speed: 20, height: 20, bearing_deg: [-7.75, 7.75], steps: 32, beamwidth_deg: 2}
    prf: 5000  # slower scans lie so far apart that they raise grating lobes within the beam
    pulses: 96
    grid: {range: [250, 350], bearing_deg: [-8, 8], shape: [129, 201]}

  bistatic-x-fmcw:
    summary: X-band FMCW on parallel tracks 150 m apart, 200 MHz; the scene is 48 m square around the origin
    sensor:
      name: fmcw
      start_frequency: 9.9e9
      chirp_rate: 5e12  # 200 MHz in 40 microseconds
      sample_rate: 25.6e6
      samples: 1024
    geometry: {name: bistatic, speed: 36.6, range: 650, height: 450, baseline: 150}
    prf: 1000
    pulses: 256
    grid: {x: [-24, 23.75], y: [-24, 23.75], spacing: 0.25}

  drone-c-fmcw:
    summary: C-band FMCW on a drone 30 m up, 300 MHz, with a poor log; the scene is 16 m along x by 48 m around the origin
    sensor:
      name: fmcw
      start_frequency: 5.65e9
      chirp_rate: 1.171875e12  # 300 MHz in 256 microseconds
      sample_rate: 1e6
      samples: 256
    geometry: {name: linear, speed: 5, range: 50, height: 30, beamwidth_deg: 30}
    prf: 200
    pulses: 1024
    grid: {x: [-8, 8], y: [-24, 24], spacing: [0.04, 0.25]}
    motion_error: {model: random, rms: 0.05, cycles: 2}
