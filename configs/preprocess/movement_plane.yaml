# Slow potentials: EOG removed by regression, then causal 0.3-0.8 Hz
band: [0.3, 0.8]
order: 2
zero_phase: false
eog_regression: true
