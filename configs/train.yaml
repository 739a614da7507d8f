# Types and default values are in sbi_dmri/training/config.py.
defaults:
  - schema
  - model: standard
  - protocol: files
  - noise: rician
  - summary: auto
  - flow: mixture
  - trainer: default
  - recipe: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  output_subdir: null
  job:
    chdir: false
  run:
    dir: ${oc.select:out,runs/${model.name}_${protocol.name}}
  sweep:
    dir: ${oc.select:out,runs/sweep}
    subdir: ${hydra.job.num}
  help:
    template: |
      Train a posterior: sbi-dmri train model=sandi protocol=hcp_mgh [KEY=VALUE...]

      For your own protocol: protocol.bval=FILE protocol.bvec=FILE
      To change a prior:     +model.prior.D_n=[1,3]
      For a sweep:           --multirun model=standard,noddi
      The result goes to out=DIR, by default runs/MODEL_PROTOCOL. The same command resumes it.

      Choose from each group with GROUP=NAME:

      $APP_CONFIG_GROUPS
      Change any value with KEY=VALUE:

      $CONFIG
