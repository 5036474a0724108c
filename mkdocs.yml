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
  - Start here:
      - start/install.md
      - start/walkthrough.md
      - start/from-trl.md
  - Guides:
      - guides/improving.md
      - guides/programs.md
      - guides/distilling.md
      - guides/recording.md
      - guides/training.md
      - guides/data.md
      - guides/environments.md
      - guides/tools.md
      - guides/judges.md
      - guides/models.md
      - guides/hosted-models.md
      - guides/evaluation.md
      - guides/benchmarks.md
      - guides/interactive-benchmarks.md
      - guides/selection.md
      - guides/design.md
      - guides/simulation.md
      - guides/serving.md
      - guides/runs.md
      - guides/scaling.md
      - guides/sampling.md
      - guides/extending.md
  - Concepts:
      - concepts/teams.md
      - concepts/dice-ft.md
      - concepts/credit.md
      - concepts/blame.md
      - concepts/dice-pc.md
      - concepts/stability.md
      - concepts/games.md
      - concepts/selection.md
      - concepts/design-search.md
      - concepts/architecture.md
      - concepts/glossary.md
  - Reference:
      - reference/commands.md
      - Python API: reference/api.md
      - Settings: reference/settings.md
      - reference/metrics.md
      - reference/policies.md
      - reference/selection.md
      - reference/design.md
      - reference/answers.md
      - reference/papers.md
  - Results:
      - results/learning.md
      - results/games.md
      - results/programs.md
      - results/teams.md
      - results/prompt-control.md
      - results/speed.md
      - results/gpu.md
      - results/selection.md
      - results/design-search.md
      - results/simulation.md
      - results/graders.md
      - results/benchmarks.md
