# Like causal, plus ICA against artefacts and the common average reference; analyze's default
band: [0.5, null]
order: 2
zero_phase: false
reference: average
ica:
  enabled: true
