site_name: errorstrata
site_description: Analysis of variance and covariance of designed experiments, stratum by stratum
strict: true
# Plain file names, so that the site can also be read from a folder.
use_directory_urls: false
# The hook adds the home page, the specs and the API reference, and orders the pages.
hooks: [docs/site_pages.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, specs, src]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  # It would be fetched from another site.
  highlightjs: false

markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: ["docs/site_pages.py:PlainChoices"]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
