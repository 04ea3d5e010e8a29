# Each range holds at least two samples at any scrape interval up to a minute.
groups:
- name: fringe-tracker
  rules:
  - alert: FringeTrackerDown
    expr: up{job="fringe-tracker"} == 0
    for: 10s
    labels:
      severity: critical
    annotations:
      summary: The fringe tracker at {{ $labels.instance }} does not answer
      action: No corrections are being sent. Read its log (journalctl -u 'fringe-tracker@*'), and start
        it again.
  - alert: FringeCameraSilent
    expr: fringe_camera_silent == 1
    for: 10s
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.baseline }} gets no strokes'
      action: Check that the camera runs and that endpoints.frames is its address. If frames are being
        rejected, the log says why.
  - alert: FringeLoopStalled
    expr: fringe_loop_stalled == 1
    for: 10s
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.baseline }} has a loop that does not run'
      action: Nothing is known of the camera meanwhile. Look for a process that starves it, and restart the daemon.
  - alert: FringeHelperBehind
    expr: fringe_helper_behind == 1
    for: 10s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} has a helper that cannot keep up'
      action: The loop still steers, but averages and recordings may be lost. Free a CPU, or raise average.strokes.
  - alert: FringeTelescopeOut
    expr: fringe_telescope_tracking == 0 and ignoring (telescope) sum without (state) (fringe_state{state=~"searching|verifying|holding"})
      == 1
    for: 30s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} does not track telescope {{ $labels.telescope }}'
      action: Check its light and its delay line. To go on without it, use ctl open with --telescope.
  - alert: FringeInstrumentWarning
    expr: fringe_warning == 1
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} warns of {{ $labels.warning }}'
      action: The log and ctl status give its cause and remedy. Use no average that has flags.
  - alert: FringeLockLost
    expr: increase(fringe_lock_losses_total[3m]) > 0
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} lost lock in the last three minutes'
      action: The log gives the reason. For light_lost check the shutter and the guiding; otherwise look
        for a knock or new vibration.
  - alert: FringeNotTracking
    expr: sum without (state) (fringe_state{state=~"searching|verifying|holding"}) == 1
    for: 30s
    labels:
      severity: critical
    annotations:
      summary: '{{ $labels.baseline }} has its loop closed and no lock'
      action: If it is holding, there is no light. Otherwise check V² in the monitor, and use ctl search
        from the expected position.
  - alert: FringeResidualHigh
    expr: fringe_residual_opd_meters > 100e-9 and fringe_snr > 2 and ignoring (state) fringe_state{state="tracking"}
      == 1
    for: 30s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} has a residual above 100 nm rms'
      action: Look for new lines in the monitor's spectra, and compare the measured loop delay with the
        configured one.
  - alert: FringeStrokesLate
    expr: rate(fringe_strokes_late_total[3m]) > 0.01 * rate(fringe_strokes_answered_total[3m])
    for: 30s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} leaves over 1% of strokes unanswered'
      action: The computer is too busy. Stop other work on it, or use the realtime settings, and check
        with fringe-sim bench latency.
  - alert: FringeSaturation
    expr: rate(fringe_saturated_samples_total[3m]) > 0.1 * rate(fringe_strokes_answered_total[3m])
    for: 30s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} has saturated samples'
      action: They get no weight. Add a neutral filter, lower the camera's gain, or shorten the bins.
  - alert: FringeSetpointNearLimit
    expr: abs(fringe_setpoint_meters) > 0.9 * fringe_setpoint_limit_meters
    for: 10s
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} is within 10% of its setpoint limit'
      action: Offload to the long-travel delay line, or raise control.limit_nm if the hardware allows.
  - alert: FringeRecordingLoss
    expr: increase(fringe_strokes_not_recorded_total[5m]) > 0
    labels:
      severity: warning
    annotations:
      summary: '{{ $labels.baseline }} could not record every stroke'
      action: Free space in recording.folder, or move it to a faster disk. Tracking is not affected, and
        the gaps are marked in the file.
