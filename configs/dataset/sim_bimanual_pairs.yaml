# @package _global_
# Simulated left, right and both hands: 31 channels, 100 imagined and 50 executed trials a class
defaults:
  - override /task: left_right

dataset:
  source: sim_bimanual
  name: sim_bimanual_pairs
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 3
  n_sessions: 1
  cap_shift: 0.0
  gain_change: 0.0
  background_change: 0.0
  n_runs: 10
  n_trials: 100
  movement: imagined
  effect: 1.0
  effect_period: null
  eye_effect: 0.0
  montage: cap31
  n_eog: 1
  sfreq: 256
  duration: 3.0
  rest: [4.0, 6.0]
  mains: 50
  seed: 0
