# In each case all is well for 30 s, and then the fault begins.
rule_files:
- alerts.yml
evaluation_interval: 5s
tests:
- interval: 5s
  input_series:
  - series: up{job="fringe-tracker",instance="a"}
    values: 1x6 0x12
  alert_rule_test:
  - alertname: FringeTrackerDown
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeTrackerDown
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: critical
        job: fringe-tracker
        instance: a
      exp_annotations:
        summary: The fringe tracker at a does not answer
        action: No corrections are being sent. Read its log (journalctl -u 'fringe-tracker@*'), and start
          it again.
- interval: 5s
  input_series:
  - series: fringe_camera_silent{baseline="b"}
    values: 0x6 1x12
  alert_rule_test:
  - alertname: FringeCameraSilent
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeCameraSilent
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: critical
        baseline: b
      exp_annotations:
        summary: b gets no strokes
        action: Check that the camera runs and that endpoints.frames is its address. If frames are being
          rejected, the log says why.
- interval: 5s
  input_series:
  - series: fringe_lock_losses_total{baseline="b"}
    values: 0x6 1x12
  alert_rule_test:
  - alertname: FringeLockLost
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeLockLost
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
      exp_annotations:
        summary: b lost lock in the last three minutes
        action: The log gives the reason. For light_lost check the shutter and the guiding; otherwise
          look for a knock or new vibration.
- interval: 5s
  input_series:
  - series: fringe_state{baseline="b",state="searching"}
    values: 0x6 1x12
  - series: fringe_state{baseline="b",state="tracking"}
    values: 1x6 0x12
  alert_rule_test:
  - alertname: FringeNotTracking
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeNotTracking
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: critical
        baseline: b
      exp_annotations:
        summary: b has its loop closed and no lock
        action: If it is holding, there is no light. Otherwise check V² in the monitor, and use ctl search
          from the expected position.
- interval: 5s
  input_series:
  - series: fringe_residual_opd_meters{baseline="b"}
    values: 2e-8x6 2e-7x12
  - series: fringe_snr{baseline="b"}
    values: 10x19
  - series: fringe_state{baseline="b",state="tracking"}
    values: 1x19
  alert_rule_test:
  - alertname: FringeResidualHigh
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeResidualHigh
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
      exp_annotations:
        summary: b has a residual above 100 nm rms
        action: Look for new lines in the monitor's spectra, and compare the measured loop delay with
          the configured one.
- interval: 5s
  input_series:
  - series: fringe_strokes_late_total{baseline="b"}
    values: 0x6 500+500x12
  - series: fringe_strokes_answered_total{baseline="b"}
    values: 0+5000x19
  alert_rule_test:
  - alertname: FringeStrokesLate
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeStrokesLate
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
      exp_annotations:
        summary: b leaves over 1% of strokes unanswered
        action: The computer is too busy. Stop other work on it, or use the realtime settings, and check
          with fringe-sim bench latency.
- interval: 5s
  input_series:
  - series: fringe_saturated_samples_total{baseline="b"}
    values: 0x6 9000+9000x12
  - series: fringe_strokes_answered_total{baseline="b"}
    values: 0+5000x19
  alert_rule_test:
  - alertname: FringeSaturation
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeSaturation
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
      exp_annotations:
        summary: b has saturated samples
        action: They get no weight. Add a neutral filter, lower the camera's gain, or shorten the bins.
- interval: 5s
  input_series:
  - series: fringe_setpoint_meters{baseline="b"}
    values: -5e-5x6 -9.5e-5x12
  - series: fringe_setpoint_limit_meters{baseline="b"}
    values: 1e-4x19
  alert_rule_test:
  - alertname: FringeSetpointNearLimit
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeSetpointNearLimit
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
      exp_annotations:
        summary: b is within 10% of its setpoint limit
        action: Offload to the long-travel delay line, or raise control.limit_nm if the hardware allows.
- interval: 5s
  input_series:
  - series: fringe_strokes_not_recorded_total{baseline="b"}
    values: 0x6 40x12
  alert_rule_test:
  - alertname: FringeRecordingLoss
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeRecordingLoss
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
      exp_annotations:
        summary: b could not record every stroke
        action: Free space in recording.folder, or move it to a faster disk. Tracking is not affected,
          and the gaps are marked in the file.
- interval: 5s
  input_series:
  - series: fringe_warning{baseline="b",warning="misfit"}
    values: 0x6 1x12
  alert_rule_test:
  - alertname: FringeInstrumentWarning
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeInstrumentWarning
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
        warning: misfit
      exp_annotations:
        summary: b warns of misfit
        action: The log and ctl status give its cause and remedy. Use no average that has flags.
- interval: 5s
  input_series:
  - series: fringe_helper_behind{baseline="b"}
    values: 0x6 1x12
  alert_rule_test:
  - alertname: FringeHelperBehind
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeHelperBehind
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
      exp_annotations:
        summary: b has a helper that cannot keep up
        action: The loop still steers, but averages and recordings may be lost. Free a CPU, or raise average.strokes.
- interval: 5s
  input_series:
  - series: fringe_loop_stalled{baseline="b"}
    values: 0x6 1x12
  alert_rule_test:
  - alertname: FringeLoopStalled
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeLoopStalled
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: critical
        baseline: b
      exp_annotations:
        summary: b has a loop that does not run
        action: Nothing is known of the camera meanwhile. Look for a process that starves it, and restart the daemon.
- interval: 5s
  input_series:
  - series: fringe_telescope_tracking{baseline="b",telescope="A"}
    values: 1x18
  - series: fringe_telescope_tracking{baseline="b",telescope="C"}
    values: 1x6 0x12
  - series: fringe_state{baseline="b",state="searching"}
    values: 0x6 1x12
  alert_rule_test:
  - alertname: FringeTelescopeOut
    eval_time: 30s
    exp_alerts: []
  - alertname: FringeTelescopeOut
    eval_time: 80s
    exp_alerts:
    - exp_labels:
        severity: warning
        baseline: b
        telescope: C
      exp_annotations:
        summary: b does not track telescope C
        action: Check its light and its delay line. To go on without it, use ctl open with --telescope.
