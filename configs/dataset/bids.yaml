# @package _global_
# Your own EEG or iEEG in BIDS, with its bad channels and participants table
dataset:
  source: bids
  name: bids
  root: null
  tasks: null  # the task- part of the file names; null reads them all
  datatype: null  # eeg or ieeg, where the dataset has both
  subjects: null
  sessions: null
  runs: null
  # Set these only if the files are ambiguous; docs/reference/options.md describes each.
  units: null
  scale: 1.0
  markers: null
  onset_unit: null
  cue_delay: 0.0
  encoding: null
  decimal: null
  tmin: null
