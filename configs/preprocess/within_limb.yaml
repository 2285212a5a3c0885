# Hand against elbow: resampled to 250 Hz, with a causal high-pass against drift
band: [0.5, null]
zero_phase: false
resample: 250
