# @package _global_
# Detect commands in a continuous signal with a learned idle state; tests on the last run
protocol:
  name: self_paced
  n_folds: 3 # folds of the training signal, which are held out in turn to set the threshold

commands:
  window: 2.0 # seconds of signal for each decision
  step: 0.2 # seconds between decisions
  attempt: [0.5, 5.0] # seconds after a cue in which a command of its class is a hit
  dwell: 0.6 # seconds above the threshold before a command
  pause: 2.0 # the minimum number of seconds between two commands
  false_per_minute: 1.0 # the false commands allowed per minute of idle time; sets the threshold
