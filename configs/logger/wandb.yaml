# Weights & Biases; offline until you run `wandb sync` or set logger.offline=false
name: wandb
# Where these are null, wandb's environment variables decide.
project: null
entity: null
group: null
tags: null
offline: null
log_model: null
