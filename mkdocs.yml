site_name: rolandic
strict: true
use_directory_urls: false # the site then opens from a folder, without a server
theme:
  name: readthedocs
  highlightjs: false # it would be loaded from another host
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - Data: [your-data.md, headsets.md, datasets.md, simulators.md]
  - Models: [models.md, networks.md, training.md, own-networks.md, own-methods.md, transfer.md, checkpoints.md, ecog.md]
  - Comparing: [protocols.md, statistics.md, paper.md, explain.md, sweeps.md, tracking.md, physiology.md, studies.md]
  - Shipping: [deploy.md, adaptation.md, commands.md, privacy.md]
  - Programming: [python.md, extending.md, architecture.md]
  - Reference: [reference/options.md, reference/api.md, benchmarks.md, references.md]
