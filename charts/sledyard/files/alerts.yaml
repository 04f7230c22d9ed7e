groups:
  - name: sledyard
    rules:
      - alert: SledyardNoLeader
        expr: absent(leader_election_master_status{job="sledyard-operator"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No operator is at work.
          description: Guests run on, but nothing starts, stops or restarts. Read the operator's log.
      - alert: SledyardDatabaseBehind
        expr: max(sledyard_database_behind) == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The database is older than the fleet.
          description: Nothing is allocated until it has caught up. Run sledyard doctor.
      - alert: SledyardSledUnreachable
        expr: |
          sum by (sled) (rate(sledyard_watcher_incomplete_checks_total[5m])) > 0
          unless sum by (sled) (rate(sledyard_watcher_complete_checks_total[5m])) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The agent of sled {{ $labels.sled }} does not answer.
          description: Its instances are not restarted elsewhere until it answers, or is fenced or expunged.
      - alert: SledyardSledFenced
        expr: max(sledyard_sleds{state="Fenced"}) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sleds are fenced."
          description: Their VMMs were abandoned, and instances with Local disks wait for the sleds to return. Run kubectl sledyard top.
      - alert: SledyardBmcNotReady
        expr: max by (sled) (sledyard_sled_condition{type="FencingReady", status="False", reason!="FencingPaused"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The BMC of sled {{ $labels.sled }} is not ready.
          description: If the host dies, its guests wait for a person. The Sled's FencingReady condition says why.
          runbook: docs/runbook/bmc-not-ready.md
      - alert: SledyardFenceHeldBack
        expr: max by (sled) (sledyard_sled_condition{type="Fenced", status!="True", reason!~"Maintenance|MarkDisproved"}) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Sled {{ $labels.sled }} does not answer, and its power fence is held back.
          description: If the host is dead, its guests are down. The Sled's Fenced condition says why.
          runbook: docs/runbook/fence-held-back.md
      - alert: SledyardDrainStuck
        # A drain that takes long is not stuck while guests leave the sled.
        expr: |
          max by (sled) (sledyard_sled_condition{type="Drained", status="False", reason="Draining"}) > 0
          unless on (sled) delta(sledyard_sled_instances[10m]) < 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The drain of sled {{ $labels.sled }} makes no progress.
          description: The Sled's Drained condition says what it waits for.
          runbook: docs/runbook/drain-stuck.md
      - alert: SledyardDrainBlocked
        expr: max(sledyard_sleds{state="DrainBlocked"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} draining sleds hold only instances that cannot migrate."
          description: Run kubectl sledyard drain SLED --dry-run to see why.
          runbook: docs/runbook/drain-stuck.md
      - alert: SledyardMigrationsFailing
        expr: sum(increase(sledyard_migrations_total{result="failed"}[15m])) >= 3
        labels: {severity: warning}
        annotations:
          summary: Live migrations keep failing.
          description: The guests keep running where they are, and the Moving condition of each says why. Check that the sleds reach each other's migration port.
      - alert: SledyardInstancesFailed
        expr: sum by (reason) (sledyard_instances{state="Failed"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} instances stay Failed: {{ $labels.reason }}."
          description: Run kubectl get instances -A --field-selector status.state=Failed.
      - alert: SledyardNoRoom
        expr: sum(sledyard_instances{reason="NoSledFits"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} instances fit on no sled."
          description: The Placed condition of each says what is lacking.
      - alert: SledyardReconcilesFailing
        expr: sum by (controller) (rate(controller_runtime_reconcile_errors_total{job="sledyard-operator"}[5m])) > 0.05
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.controller }} controller keeps failing.
          description: The operator's log says why. An outage of the database shows like this.
      - alert: SledyardCertificateExpiring
        # cert-manager renews with a third of the lifetime left, so a fifth means that it has not.
        expr: |
          count by (holder) (
            sledyard_certificate_expiration_timestamp_seconds - time() < clamp_max(
              (sledyard_certificate_expiration_timestamp_seconds - sledyard_certificate_not_before_timestamp_seconds) / 5,
              30 * 86400
            )
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.holder }} certificate or its CA expires soon, or has expired.
          description: Once it expires, sleds are unreachable and nothing starts or stops. Renew its Secret. No restart is needed.
