# @package _global_
# Ablation of the within-limb study's changes to FBCNet, compared with CSP on any dataset
defaults:
  - override /model: [fbcnet, csp_lda]

# Each setting starts from the first, which is the study's.
sweep:
  - model.fbcnet.n_filters: 4
    model.fbcnet.log_variance: false
    model.fbcnet.n_windows: 1
    model.fbcnet.activation: elu
    recipe.stopping: two_stage
  - model.fbcnet.n_filters: 32
  - model.fbcnet.log_variance: true
  - model.fbcnet.n_windows: 4
  - model.fbcnet.activation: swish
  - recipe.stopping: early # the early stop without the reset
  - recipe.stopping: none
  # The original network of Mane et al.
  - model.fbcnet.n_filters: 32
    model.fbcnet.log_variance: true
    model.fbcnet.n_windows: 4
    model.fbcnet.activation: swish
