root: README
subtrees:
  - entries:
      - file: docs/guides/first-steps
      - file: docs/gallery
        entries:
          - file: notebooks/1_quick_start
          - file: notebooks/8_many_views
          - file: notebooks/7_unequal_masses
          - file: notebooks/11_fitting_a_cloud
          - file: notebooks/3_training_a_layer
          - file: notebooks/2_barycenters
          - file: notebooks/6_chains_and_cycles
          - file: notebooks/12_flow_matching
          - file: notebooks/5_three_electrons
          - file: notebooks/9_many_electrons
          - file: notebooks/10_risk_bounds
          - file: notebooks/13_option_bounds
          - file: notebooks/14_tomography
          - file: notebooks/4_batches_and_devices
      - file: docs/guides/coming-from
  - caption: Guides by problem
    entries:
      - file: docs/guides/matching
      - file: docs/guides/losses
      - file: docs/guides/barycenters
      - file: docs/guides/time-courses
      - file: docs/guides/electrons
      - file: docs/guides/risk
      - file: docs/guides/options
      - file: docs/guides/constraints
  - caption: Guides for any problem
    entries:
      - file: docs/guides/reading
      - file: docs/guides/differentiation
      - file: docs/guides/unequal
      - file: docs/guides/accuracy
      - file: docs/guides/large
      - file: docs/guides/batching
      - file: docs/guides/compiling
      - file: docs/guides/devices
  - caption: How it works
    entries:
      - file: docs/explanations/paper
      - file: docs/explanations/method
      - file: docs/explanations/entropy
      - file: docs/explanations/structures
      - file: docs/explanations/exact
      - file: docs/explanations/searches
      - file: docs/explanations/constraints
      - file: docs/explanations/hardware
  - caption: Reference
    entries:
      - file: docs/api
      - file: docs/inputs
      - file: docs/benchmarks
      - file: docs/changelog
      - file: docs/code-map
