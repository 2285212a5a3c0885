# A causal 0.5 Hz high-pass; each model then takes its own band. Can run live
band: [0.5, null]
order: 2
zero_phase: false
