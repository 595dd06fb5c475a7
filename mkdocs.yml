site_name: mfqlang
site_description: A modelling language and exact solver for Markov-modulated fluid queues
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

# With --strict, each of these warnings fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.details
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true }

# MathJax typesets the equations in the reader's browser.
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js

nav:
  - Home: index.md
  - Tutorial:
      - tutorial/first-model.md
  - How-to:
      - how-to/from-data.md
      - how-to/size-a-link.md
      - how-to/solar-battery.md
      - how-to/insurance-reserve.md
      - how-to/production-line.md
      - how-to/call-centre.md
      - how-to/recipes.md
      - how-to/gallery.md
      - how-to/writing-libraries.md
      - how-to/editors.md
  - Reference:
      - reference/language.md
      - reference/laws.md
      - reference/traces.md
      - reference/queries.md
      - reference/time.md
      - reference/customers.md
      - reference/periods.md
      - reference/brownian.md
      - reference/networks.md
      - reference/what-works.md
      - reference/studies.md
      - reference/design.md
      - reference/simulation.md
      - reference/library.md
      - reference/command.md
      - reference/files.md
      - reference/fitting.md
      - reference/export.md
      - reference/python.md
      - reference/limits.md
      - reference/benchmarks.md
      - reference/glossary.md
  - Theory:
      - theory/model.md
      - theory/kernel.md
      - theory/brownian.md
      - theory/colors.md
      - theory/color-layers.md
      - theory/inversion.md
      - theory/periods.md
      - theory/customers.md
      - theory/networks.md
      - theory/fast-paths.md
      - theory/resolvents.md
      - theory/tails.md
      - theory/refinement.md
      - theory/simulation.md
      - theory/fitting-rates.md
      - theory/fitting-events.md
      - theory/accuracy.md
      - theory/bibliography.md
  - Development:
      - development/architecture.md
      - development/extending.md
