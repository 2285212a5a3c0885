# @package _global_
# Simulated ECoG for the ecog_bimanual study: 8 sessions of about 200 reaches in 4 months
defaults:
  - override /task: trajectory
  - override /model: pls
  - override /protocol: blocked_kfold
  - override /preprocess: ecog_bimanual

dataset:
  source: sim_ecog
  name: sim_ecog_bimanual
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 1
  n_sessions: 8
  duration: 600  # seconds a session
  days: 120  # from the first session to the last
  drift: 1.0
  shared_mapping: false  # if true, the activity for both arms is the sum of each arm's own
  n_bad_channels: 2
  mains: 60
  seed: 0
