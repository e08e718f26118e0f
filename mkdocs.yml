site_name: seamcube
site_description: Seamless daily surface reflectance from cloudy satellite observations
strict: true
exclude_docs: scripts/
use_directory_urls: false
hooks: [docs/scripts/hooks.py]
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [local, gee]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
  - toc:
      permalink: true

nav:
  - Getting started: index.md
  - Worked examples:
      - A flux site's nineteen years: examples/flux-site.md
      - A region's NDVI and season dates: examples/seasons.md
      - Sentinel-2 with no account: examples/sentinel-2.md
      - Earth Engine from region to cube: examples/earth-engine.md
  - Choosing a method: choosing-a-method.md
  - Methods:
      - bayes: methods/bayes.md
      - sdc500: methods/sdc500.md
      - rtlsr_mp: methods/rtlsr-mp.md
      - cascade: methods/cascade.md
      - hants: methods/hants.md
      - tsrm: methods/tsrm.md
      - Fusion at 30 m: methods/fusion.md
  - Guides:
      - Inputs: inputs.md
      - Products, tables and drivers: products.md
      - Sentinel-2: sentinel-2.md
      - STAC catalogues: stac.md
      - Ordering MODIS and VIIRS: ordering.md
      - Earth Engine: earth-engine.md
      - Priors: priors.md
      - The cube and its QA: cube.md
      - Regions, indices, periods and grids: cuts.md
      - Indices and albedo: derived.md
      - Season dates: seasons.md
      - Pictures: pictures.md
      - Large jobs: batch.md
      - Validation: validation.md
  - Reference:
      - Performance: performance.md
      - The real data: data.md
      - API: api.md
      - Architecture: architecture.md
