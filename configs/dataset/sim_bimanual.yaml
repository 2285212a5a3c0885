# @package _global_
# Simulated left, right and both hands: 21 channels, small and quick
defaults:
  - override /task: left_right

dataset:
  source: sim_bimanual
  name: sim_bimanual
  subjects: null
  sessions: null
  runs: null
  scale: 1.0
  n_subjects: 3
  n_sessions: 1
  cap_shift: 0.0  # how far the cap moves in each session after the first, in millimetres
  gain_change: 0.0  # the SD of the change in each channel's log gain in those sessions
  background_change: 0.0  # the SD of the change in each region's log background level
  n_runs: 5
  n_trials: 30  # trials of each class in a session; half as many for executed movement
  movement: imagined  # or executed
  effect: 1.0  # how strongly cortical activity depends on the class; 0 is not at all
  effect_period: null  # limits the effect to [start, stop], in seconds from the cue
  eye_effect: 0.0  # how strongly eye movements depend on the class
  montage: cap21  # cap21, dry30, cap31, cap64, cap68, or a list of 10-05 names
  n_eog: 3
  sfreq: 128
  duration: 3.0  # seconds of movement after each cue
  rest: [3.5, 4.5]  # the shortest and longest pause before the next cue
  mains: 50
  seed: 0  # the seed of the simulated data, which the benchmark's seed does not change
