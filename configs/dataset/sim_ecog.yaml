# @package _global_
# Simulated ECoG of left, right and two-armed reaches: two 32-channel grids, 4 sessions in 4 months
defaults:
  - override /task: trajectory
  - override /model: pls
  - override /protocol: blocked_kfold
  - override /preprocess: ecog_bimanual

dataset:
  source: sim_ecog
  name: sim_ecog
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 1
  n_sessions: 4
  duration: 300  # seconds a session
  days: 120  # from the first session to the last
  drift: 1.0
  shared_mapping: false  # if true, the activity for both arms is the sum of each arm's own
  n_bad_channels: 2
  mains: 60
  seed: 0
