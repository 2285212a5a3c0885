# @package _global_
# Your own recordings, in a file or folder: EDF, BDF, BrainVision, XDF, CSV, NPZ, MAT and more
dataset:
  source: files
  name: files
  root: null
  pattern: null  # such as "{subject}/run{run}.edf" or "{label}/*.csv"; null guesses from names
  subjects: null
  sessions: null
  runs: null
  # Set these only if the files are ambiguous; docs/reference/options.md describes each.
  sfreq: null
  units: null
  scale: 1.0
  channel_names: null
  markers: null
  onset_unit: null
  cue_delay: 0.0
  encoding: null
  decimal: null
  stream: null
  array: null
  axes: null
  tmin: null
  first_code: null
