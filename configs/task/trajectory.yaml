# Continuous movement, every 50 ms from the 500 ms before it
trajectory:
  goal: coordinates
  window: [-0.5, 0.0]
  step: 0.05
  highpass: null  # Hz; takes drift out of the targets
