# ECoG: causal 0.3-200 Hz, notches at the mains and two harmonics; bad channels are dropped
band: [0.3, 200]
zero_phase: false
mains: 60
harmonics: 3
bad_channels: drop
