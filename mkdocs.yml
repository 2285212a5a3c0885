site_name: rolandic
strict: true
use_directory_urls: false # the site then opens from a folder, without a server
theme:
  name: readthedocs
  highlightjs: false # it would be loaded from another host
extra_css: [site.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Home: index.md
  - Start: [install.md, tutorial.md]
  - Sweep: [sweeps.md, training.md, networks.md, search.md, clusters.md, tracking.md, lightning.md]
  - Compare: [compare.md, protocols.md, statistics.md, paper.md, models.md, transfer.md, explain.md, physiology.md, studies.md]
  - Export: [checkpoints.md, deploy.md, live.md, own-program.md, adaptation.md, commands.md, privacy.md]
  - Bring a method: [own-methods.md, own-networks.md, extending.md, python.md]
  - Bring data: [your-data.md, headsets.md, datasets.md, ecog.md, simulators.md]
  - Measurements: [measured/accuracy.md, measured/later-days.md, measured/studies.md, measured/checks.md, benchmarks.md]
  - Reference:
      - reference/options.md
      - reference/api.md
      - reference/glossary.md
      - reference/sweeps.md
      - reference/training.md
      - reference/tracking.md
      - reference/protocols.md
      - reference/run-folder.md
      - reference/statistics.md
      - reference/models.md
      - reference/transfer.md
      - reference/explain.md
      - reference/physiology.md
      - reference/model-files.md
      - reference/live.md
      - reference/adaptation.md
      - reference/own-code.md
      - reference/recordings.md
      - reference/datasets.md
      - reference/ecog.md
      - architecture.md
      - references.md
