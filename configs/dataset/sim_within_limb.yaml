# @package _global_
# Simulated hand against elbow: 30 dry electrodes, 100 trials a class of 4 s
defaults:
  - override /task: hand_elbow

dataset:
  source: sim_within_limb
  name: sim_within_limb
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 3
  n_sessions: 1
  cap_shift: 0.0
  gain_change: 0.0
  background_change: 0.0
  n_runs: 5
  n_trials: 100
  movement: imagined
  effect: 1.0
  effect_period: null
  eye_effect: 0.0
  montage: dry30
  n_eog: 0
  sfreq: 250
  duration: 4.0
  rest: [3.5, 3.5]
  mains: 50
  seed: 0
