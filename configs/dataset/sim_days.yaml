# @package _global_
# Like sim_bimanual, but over three days with changes in cap position, gains and background
defaults:
  - override /task: left_right

dataset:
  source: sim_bimanual
  name: sim_days
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 3
  n_sessions: 3
  cap_shift: 5.0
  gain_change: 0.2
  background_change: 0.3
  n_runs: 5
  n_trials: 50
  movement: imagined
  effect: 1.0
  effect_period: null
  eye_effect: 0.0
  montage: cap21
  n_eog: 3
  sfreq: 128
  duration: 3.0
  rest: [3.5, 4.5]
  mains: 50
  seed: 0
