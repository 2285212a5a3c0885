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
  cap_shift: 0.0  # millimetres, in each session after the first
  gain_change: 0.0  # in such a session: the SD of each channel's log gain
  background_change: 0.0  # and of the log level of each region's background
  n_runs: 5
  n_trials: 30  # of each class in a session; half as many when executed
  movement: imagined  # or executed
  effect: 1.0  # how strongly the cortex shows the class; 0 is not at all
  effect_period: null  # [start, stop] in seconds from the cue, if it shows it only then
  eye_effect: 0.0  # how strongly the eyes show it
  montage: cap21  # cap21, dry30, cap31, cap64, cap68, or a list of 10-05 names
  n_eog: 3
  sfreq: 128
  duration: 3.0  # seconds of movement after each cue
  rest: [3.5, 4.5]  # the shortest and longest pause before the next cue
  mains: 50
  seed: 0  # of the data; the benchmark's own seed leaves the data alone
