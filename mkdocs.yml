site_name: rtinv
site_description: Real-time EEG source imaging
use_directory_urls: false # so that pages also open from a folder
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would load from another host
extra_css: [wrap.css]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/live-cortex.md
      - tutorials/neurofeedback.md
      - tutorials/backend.md
  - Guides:
      - guides/install.md
      - guides/headset.md
      - guides/signal.md
      - guides/dashboard.md
      - guides/wrong-map.md
      - guides/files.md
      - guides/python.md
      - guides/methods.md
      - guides/evoked.md
      - guides/heads.md
      - guides/skull.md
      - guides/montage.md
      - guides/feedback.md
      - guides/closed-loop.md
      - guides/server.md
      - guides/plugins.md
      - guides/upgrade.md
  - Reference:
      - Commands: reference/commands.md
      - Settings: reference/settings.md
      - Python API: reference/api.md
      - Messages: reference/messages.md
      - reference/protocol.md
      - reference/formats.md
      - architecture.md
  - Evidence:
      - evidence/accuracy.md
      - evidence/papers.md
      - evidence/speed.md
      - evidence/capacity.md
