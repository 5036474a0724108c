site_name: DICE
site_description: Reinforcement learning for teams of LLM agents
site_dir: build/site
use_directory_urls: false  # so that the built site also opens from disk

theme:
  name: material
  font: false  # the pages ask no other host for anything
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: blue grey
    accent: indigo

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

validation:  # in strict mode, each of these fails the build
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - From a program to a served team:
      - guides/programs.md
      - guides/blame.md
      - guides/training.md
      - guides/evaluation.md
      - guides/serving.md
  - More guides:
      - guides/distilling.md
      - guides/scaling.md
      - guides/models.md
      - guides/runs.md
      - guides/tasks.md
      - guides/selection.md
      - guides/tuning.md
      - guides/benchmarks.md
      - guides/extending.md
  - Concepts:
      - concepts/training.md
      - concepts/architecture.md
  - Reference:
      - reference/commands.md
      - Settings: reference/settings.md
      - Python API: reference/api.md
      - reference/metrics.md
      - reference/data.md
      - reference/policies.md
      - reference/formats.md
      - reference/papers.md
  - Results:
      - results/programs.md
      - results/learning.md
      - results/speed.md
      - results/selection.md
      - results/tuning.md
      - results/benchmarks.md
