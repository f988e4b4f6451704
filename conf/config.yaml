defaults:
  - _self_
  - problem: put
  - noise_x: relative
  - noise_w: relative
  - noise_drift: exact
  - payoff: put
  - task: strong
  - experiment: null
  - override hydra/job_logging: stdout

integrand: null  # your own integrand or SDE, by import path; it takes the place of the problem
n: [4, 8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096]
paths: 2048
T: 1.0  # inf asks for the long run
grading: 1.0  # t_i = T (i / n)^grading
times: null  # one mesh, as a list or a text file of times; it takes the place of n, T and grading
seed: 0
refine: 1000
r: 2
delta: [0, 1.0e-3, 1.0e-2, 1.0e-1]
decay: 0.0  # on n steps the noise level is delta n^(-decay)
rounding: nearest  # or toward_zero, stochastic; for an SDE's noise_sum also variance_corrected
noise_sum: null  # a format to keep the running sum in
kahan: false
dtype: float32
device: auto
backend: auto

# Half-widths of the 95% interval, which choose the paths
tolerance: null  # for task=expectation, task=sensitivity and task=plan
rtol: null  # as a share of the value, or of each error of a curve
budget: 2.0e+10  # path-steps
sampler: null  # random or sobol, for task=expectation and task=sensitivity

# For task=sensitivity
wrt: null  # keys of the problem or the payoff, as in [s0, strike]
order: 1  # or 2

# For task=plan
formats: null  # all nine
stored: [x, w]

# For task=data: a table, and its columns by name or by position from 1
file: null
x: null
w: null
time: null  # the column that orders the rows; none keeps them as they stand
decimal: null  # "." or ",", where the numbers do not tell
missing: null  # a code for a missing value, such as -200, or a list of them
sheet: null  # of a workbook; by default the first visible one that has the columns

# For experiments
title: null
label: null
panels: null
claims: null

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${oc.env:ITO_NOISE_RUN,run}
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_${oc.env:ITO_NOISE_RUN,run}_sweep
    subdir: .  # each job names a folder after the settings that differ
  output_subdir: null  # each result has its config.yaml beside it
  job:
    name: ito-noise
  job_logging:
    loggers:
      fontTools: {level: WARNING}
      matplotlib: {level: WARNING}
  callbacks:
    sweep_start:
      _target_: ito_noise.app.cli.SweepStart
  help:
    app_name: ito-noise
    template: |
      ito-noise: the error of an Ito integral whose integrand X and Wiener process W are seen inexactly.

      == Examples ==
      ito-noise                                     the put problem, a curve for each noise level
      ito-noise problem=wiener noise_x=absolute noise_w=relative_t2 delta=0.01 'n=[4,16,64]'
      ito-noise problem=linear_sde task=weak payoff.strike=2
      ito-noise problem=wiener noise_x=bfloat16 noise_w=bfloat16
      ito-noise task=plan tolerance=0.05            the steps and the number format that reach an error
      ito-noise problem=heston task=expectation payoff=call payoff.strike=100 tolerance=0.01
      ito-noise problem=gbm task=expectation payoff=call payoff.strike=250 rtol=0.01
      ito-noise problem=heston task=sensitivity payoff=digital 'wrt=[s0,v0]' rtol=0.02
      ito-noise problem=double_well task=expectation payoff=mean_square T=inf rtol=0.001
      ito-noise problem=gbm problem.method=milstein
      ito-noise task=data file=trades.csv x=holding w=price
      ito-noise experiment=strong_x1                a figure of the paper
      ito-noise integrand=my_file.f                 f(t, w) from my_file.py in this directory
      ito-noise -m problem=put,poisson_exp delta=0,0.01,0.1
      ito-noise-report outputs/SOME_SWEEP
      tensorboard --logdir outputs

      == Groups (group=option) ==
      $APP_CONFIG_GROUPS
      == Settings (key=value) ==
      $CONFIG
      --hydra-help lists Hydra's own flags.
