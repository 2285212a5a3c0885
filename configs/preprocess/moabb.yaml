# 8-32 Hz with zero phase for every model, as in MOABB. Cannot run live
band: [8, 32]
order: 4
zero_phase: true
