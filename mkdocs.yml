site_name: Jostle
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  nav:
    omitted_files: warn
  links:
    anchors: warn
markdown_extensions:
  - toc:
      # Anchors as GitHub makes them, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            inherited_members: true
            docstring_options:
              warnings: false
nav:
  - index.md
  - Start: [tutorial.md, methods.md, results.md, viewing.md, checking.md, clusters.md, reference.md]
  - The model: [model.md, rates.md, experiments.md, regions.md, membranes.md, crowding.md, springs.md, condensates.md]
  - Methods: [soft.md, stepwise.md, polymers.md, hard.md, greens.md]
  - Other programs: [readdy.md, smoldyn.md, springsalad.md, sbml.md, bngl.md]
  - Evidence: [validation.md, performance.md, architecture.md]
