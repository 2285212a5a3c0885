# MOABB's trials and folds, and its 8-32 Hz with zero phase for every model. Cannot run live
band: [8, 32]
order: 4
zero_phase: true
after_cue: 0
as_moabb: true
