site_name: otfpf_jax
site_description: Differentiable filtering, smoothing and system identification in JAX
site_dir: output/site
# Links then lead to files, so the site opens from disk with no server.
use_directory_urls: false
exclude_docs: "*.py"
extra_css: [style.css]

theme:
  name: material
  # The theme's own fonts would come from the network.
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections]

nav:
  - Home: index.md
  - getting-started.md
  - Tutorials:
      - tutorials/simulations.md
      - tutorials/system.md
      - tutorials/error-against-n.md
      - cases.md
  - Guides:
      - choosing.md
      - models.md
      - simulators.md
      - data.md
      - filters.md
      - solvers.md
      - identification.md
      - batches.md
      - saving.md
      - warnings.md
      - command-line.md
      - other-libraries.md
  - Reference:
      - API:
          - api/index.md
          - api/models.md
          - api/data.md
          - api/filters.md
          - api/running.md
          - api/fitting.md
          - api/batches.md
          - api/transport.md
          - fpf.sensors: api/sensors.md
          - fpf.diagnostics: api/diagnostics.md
          - fpf.plot: api/plot.md
          - fpf.problems: api/problems.md
          - fpf.datasets: api/datasets.md
      - limits.md
      - benchmarks.md
      - mathematics.md
      - sources.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      # These are GitHub's anchors, so that one link serves the site and the plain Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            inherited_members: true
            line_length: 80
            # No name passes this filter, so a class shows only the members that its page lists.
            filters: ["!."]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
