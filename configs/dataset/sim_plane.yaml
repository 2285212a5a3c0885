# @package _global_
# Simulated arm waving in two planes at 0.5 Hz: 68 channels, 40 trials a class
defaults:
  - override /task: plane

dataset:
  source: sim_plane
  name: sim_plane
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 3
  n_sessions: 1
  cap_shift: 0.0
  gain_change: 0.0
  background_change: 0.0
  n_runs: 8
  n_trials: 40
  movement: imagined
  effect: 1.0
  effect_period: null
  eye_effect: 0.0
  montage: cap68
  n_eog: 3
  sfreq: 128
  duration: 20.0
  rest: [5.0, 7.0]
  mains: 50
  seed: 0
