# Causal 2-45 Hz, a 50 Hz notch, ICA against artefacts, and the common average reference
band: [2, 45]
zero_phase: false
mains: 50
reference: average
ica:
  enabled: true
