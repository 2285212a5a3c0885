# The training recipe of the checkpoint grasp_rest, for scripts/build_checkpoints.py
family: ensemble
members:
  - eegnet_transfer:
      mirror_average: false
      pretraining:
        max_steps: 3000
        augment: [{name: recombine, probability: 1}]
      recipe:
        augment: [{name: recombine, probability: 1}]
  - fbcnet_transfer:
      mirror_average: false
      pretraining:
        augment: [{name: recombine, probability: 1}]
      recipe:
        augment: [{name: recombine, probability: 1}]
  - tangent_transfer: {c: 0.3} # stays close to its pretrained weights
  - tangent_lr: {n_bands: auto} # is not pretrained, and takes over where the others fail
