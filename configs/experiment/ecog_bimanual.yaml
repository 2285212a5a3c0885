# @package _global_
# Both arms' trajectories from ECoG: two-stage against single-stage PLS, and stability over months
defaults:
  - override /task: trajectory
  - override /preprocess: ecog_bimanual
  - override /model: [pls, two_stage_pls]
  - override /protocol: blocked_kfold
  - override /dataset: sim_ecog_bimanual

task:
  trajectory:
    highpass: 0.05

model:
  pls:
    n_components: 300
  two_stage_pls:
    n_components: 300

controls:
  first_session: true
