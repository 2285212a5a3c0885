# Trajectories: a small causal network on a wavelet scalogram, best with 'task.window=[-1.5,0]'
scalogram_net:
  family: scalogram_net
  bands: auto # six from 5 to 195 Hz, as far as the rate allows
  width: 48
  input_dropout: 0.3
  dropout: 0.3
  sparsity: 0.02 # a group lasso on the features
  step: 0.05 # follows the task's, unless you set it
