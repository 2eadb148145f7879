# Goes after another block: moves the fiducial to the data's r before sampling.
iterations: 8
refresh: r
form: hl
