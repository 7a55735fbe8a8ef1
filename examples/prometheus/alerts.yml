# Alert rules for Prometheus. Scrape each controller's /metrics, and each agent's --metrics-listen.
groups:
  - name: sidestep
    rules:
      - alert: SidestepNoLeader
        expr: max(sidestep_leader) == 0 or absent(sidestep_leader)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: No controller leads, so nothing is repaired. The switches still fail over.
      - alert: SidestepNetworkDown
        expr: sidestep_networks{status="down"} > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} networks carry nothing. `sidestep list` says why."
      - alert: SidestepSwitchDead
        expr: sidestep_dead_switches > 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} switches are dead. `sidestep doctor` names them."
      - alert: SidestepBypassFailing
        expr: sidestep_bypasses{proof="failing"} > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} bypasses fail their probes, and have no replacement."
      - alert: SidestepLinkFaulty
        expr: sidestep_link_cabling{cabling!~"verified|unverified"} > 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} links are {{ $labels.cabling }}. `sidestep links` says what was found."
      - alert: SidestepLinkLosesProbes
        expr: max_over_time(sidestep_suspect_links[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Probes are being lost on a link that looks healthy. Look for another controller's rule.
      - alert: SidestepLinkDegraded
        expr: sidestep_degraded_links > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} links lose too many frames. `sidestep links` gives their loss."
      - alert: SidestepBookingsNotGuaranteed
        expr: sidestep_unguaranteed_links > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: "{{ $value }} links do not keep booked traffic ahead of other traffic. `sidestep links` says why."
      - alert: SidestepNetworkStuck
        expr: sidestep_networks{status=~"planned|on-bypass"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} networks have been {{ $labels.status }} for five minutes."
      - alert: SidestepAgentMissing
        expr: sidestep_missing_agents > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} switches have no agent, so nothing on them is repaired or checked."
      - alert: SidestepNetworkUnobserved
        expr: sidestep_unobserved_networks > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} networks have a hop that no agent watches, so their status may be out of date."
      - alert: SidestepSwitchContested
        expr: max_over_time(sidestep_contested_switches[1m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Two agents claim one switch. `sidestep doctor` names it.
      - alert: SidestepHistoryFailing
        expr: sidestep_history_failing == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The history cannot be written. `sidestep doctor` says why.
      - alert: SidestepRulesRefused
        expr: fastreroute_refusals > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The switch of {{ $labels.instance }} refuses {{ $value }} entries."
      - alert: SidestepCertificateExpiring
        expr: '{__name__=~"(sidestep|fastreroute)_certificate_expiry_timestamp_seconds"} - time() < 14 * 86400'
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within two weeks."
      - alert: SidestepTenantsPoliced
        expr: rate(sidestep_policed_frames_total[5m]) > 0.01 * rate(sidestep_tenant_frames_total[5m])
        for: 15m
        labels: {severity: info}
        annotations:
          summary: More than 1% of tenants' frames are over their bookings.
