site_name: Fringe tracker
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: mkdocs
  highlightjs: false  # it comes from the internet, which a control room may lack
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # the anchors of plain Markdown
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - Contents: index.md
  - Tutorials:
      - tutorials/bench.md
      - tutorials/array.md
  - How to:
      - how-to/devices.md
      - how-to/controllers.md
      - how-to/adapters.md
      - how-to/images.md
      - how-to/shared-memory.md
      - how-to/calibrate.md
      - how-to/scan.md
      - how-to/observe.md
      - how-to/record.md
      - how-to/watch.md
      - how-to/troubleshoot.md
      - how-to/restart.md
      - how-to/deploy.md
      - how-to/several-computers.md
      - how-to/develop.md
  - Explanation:
      - explanation/ideas.md
      - explanation/trust.md
      - explanation/measuring.md
      - explanation/filter.md
      - explanation/finding.md
      - explanation/delay-line.md
      - explanation/arrays.md
      - explanation/stars.md
      - explanation/beams.md
      - explanation/visibilities.md
      - explanation/architecture.md
  - Reference:
      - reference/glossary.md
      - reference/configuration.md
      - reference/warnings.md
      - reference/faults.md
      - reference/input-files.md
      - reference/files.md
      - reference/oifits.md
      - reference/devices.md
      - reference/protocol.md
      - reference/streams.md
      - reference/python.md
      - reference/metrics.md
      - reference/limits.md
      - reference/simulator.md
      - performance.md
