# scripts/docs builds the manual, with the API reference made from the docstrings, into site/.
site_name: retas_gpu
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            heading_level: 3
            members: false
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
validation:
  anchors: warn
