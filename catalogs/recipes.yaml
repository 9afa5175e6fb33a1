# For `sarflow run`. `sarflow catalog NAME > mine.yaml` makes a copy to edit.
recipes:
  quick-look:
    summary: A picture of all that the collection sees
    steps:
      - focus: {window: taylor}
    outputs: ["{stem}.png"]

  sharp:
    summary: Focus with autofocus, to a store and a picture
    steps:
      - autofocus: {method: auto, window: taylor}
    outputs: ["{stem}.zarr", "{stem}.png"]

  stripmap:
    summary: Range-Doppler focusing of raw stripmap pulses, to a store and a picture
    steps:
      - focus: {method: range-doppler, window: kaiser}
    outputs: ["{stem}.zarr", "{stem}.png"]

  recovery:
    summary: The autofocused image of compressed echoes, to a store and a picture
    steps:
      - recover: {method: mlrsd, autofocus: fpa}
    outputs: ["{stem}.zarr", "{stem}.png"]

  multistatic:
    summary: Focus each pair, give all one point spread function, and combine them
    steps:
      - focus
      - regularize: {method: spectral}
      - combine
    outputs: ["{stem}.zarr", "{stem}.png"]
