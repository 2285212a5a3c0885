# @package _global_
# Simulated left, right and both hands: 64 channels, 105 trials a class of 4 s
defaults:
  - override /task: left_right_both

dataset:
  source: sim_bimanual
  name: sim_bimanual_three_class
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 3
  n_sessions: 1
  cap_shift: 0.0
  gain_change: 0.0
  background_change: 0.0
  n_runs: 7
  n_trials: 105
  movement: imagined
  effect: 1.0
  effect_period: null
  eye_effect: 0.0
  montage: cap64
  n_eog: 0
  sfreq: 256
  duration: 4.0
  rest: [3.5, 4.5]
  mains: 50
  seed: 0
