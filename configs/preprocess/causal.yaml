# A causal 0.5 Hz high-pass, after which each model applies its own band. Can run live
band: [0.5, null]
order: 2
zero_phase: false
