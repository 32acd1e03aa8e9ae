site_name: ranslice-gym
site_description: A reinforcement-learning benchmark for RAN slicing, with exact scores.
site_dir: build/site
# So that the pages also open from disk.
use_directory_urls: false
exclude_docs: |
  hooks/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Questions and answers: faq.md
  - Guides:
      - The benchmark suite: suite.md
      - The quota task: quotas.md
      - From a scenario to a controller: quota-agent.md
      - Exporting a controller: export.md
      - srsRAN: srsran.md
      - The control task: control.md
      - Scoring policies: scoring.md
      - Training agents: training.md
      - Real networks: real-networks.md
      - Measured load: measured-load.md
      - Planning a network: planning.md
      - Traffic in and out: traffic.md
      - Ideas of your own: own-ideas.md
      - Large networks and many cores: large-networks.md
  - Reference:
      - The environments: environment.md
      - Several agents: multi-agent.md
      - Settings: settings.md
      - The built-in scenarios: built-in.md
      - Scenarios: scenarios.md
      - Scenario keys: scenario-keys.md
      - Commands: commands.md
      - Python API:
          - Overview: api.md
          - policies: api/policies.md
          - policies.suite: api/policies.suite.md
          - analytic: api/analytic.md
          - ranslice_gym: api/ranslice_gym.md
          - ranslice_gym.sb3: api/ranslice_gym.sb3.md
          - ranslice_gym.multi_agent: api/ranslice_gym.multi_agent.md
      - Input tables: tables.md
      - Files and limits: files.md
      - Glossary: glossary.md
  - Background:
      - How the parts fit: overview.md
      - The model: model.md
      - Coverage and propagation: radio.md
      - Results: results.md
      - The leaderboard: leaderboard.md
      - Speed: speed.md
      - The paper, reproduced: reproduction.md
      - Other simulators: comparison.md
  - Changelog: changelog.md
  - Contributing: contributing.md

not_in_nav: |
  repository/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon:
    logo: material/radio-tower
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - search.highlight
    - toc.follow

extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks:
  - docs/hooks/repository_pages.py
  - docs/hooks/references.py
  - docs/hooks/formulas.py

plugins:
  - search:
      separator: '[\s\-.,:;=()\[\]"`/]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            extensions: [docs/hooks/docstrings.py]
            filters: public
            heading_level: 1
            inherited_members: true
            line_length: 88
            merge_init_into_class: true
            preload_modules: [analytic, ranslice_gym]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
