# Rules for Prometheus 2.42 or later. The dashboard needs them too. See docs/on-call.md.
groups:
  - name: errenvelope
    rules:
      # How much each counter grew in five minutes.
      #
      # A series begins with its first error, and increase() cannot see that step. So a series
      # that is new counts with its whole value. It is new if the hour before has no sample of
      # it: with a plain `offset`, one failed scrape would make every series look new.
      - record: job:errenvelope_calls:increase5m
        expr: |
          sum without (instance) (
            (max_over_time(errenvelope_calls_total[5m])
              unless last_over_time(errenvelope_calls_total[1h] offset 5m))
            or increase(errenvelope_calls_total[5m])
          )

      # The fault `none` is a normal outcome, such as a declined card or an expected 404.
      - record: job:errenvelope_failures:increase5m
        expr: |
          sum without (instance) (
            (max_over_time(errenvelope_errors_total{errenvelope_fault!="none"}[5m])
              unless last_over_time(errenvelope_errors_total[1h] offset 5m))
            or increase(errenvelope_errors_total{errenvelope_fault!="none"}[5m])
          )

      - record: job:errenvelope_retries:increase5m
        expr: |
          sum without (instance) (
            (max_over_time(errenvelope_retries_total[5m])
              unless last_over_time(errenvelope_retries_total[1h] offset 5m))
            or increase(errenvelope_retries_total[5m])
          )

      - record: job:errenvelope_resends:increase5m
        expr: |
          sum without (instance) (
            (max_over_time(errenvelope_resends_total[5m])
              unless last_over_time(errenvelope_resends_total[1h] offset 5m))
            or increase(errenvelope_resends_total[5m])
          )

      - record: job:errenvelope_abandoned:increase5m
        expr: |
          sum without (instance) (
            (max_over_time(errenvelope_abandoned_total[5m])
              unless last_over_time(errenvelope_abandoned_total[1h] offset 5m))
            or increase(errenvelope_abandoned_total[5m])
          )

      # An operation is a first attempt and its resends. Each resend cancels one call and one
      # failure, and has that failure's labels. The `or` is for series that have no resends.
      - record: job:errenvelope_operations:increase5m
        expr: |
          clamp_min(
            job:errenvelope_calls:increase5m
              - sum without (
                error_code, error_retryable, errenvelope_category, errenvelope_fault, errenvelope_cause
              ) (job:errenvelope_resends:increase5m)
            or job:errenvelope_calls:increase5m,
            0
          )

      - record: job:errenvelope_failed_operations:increase5m
        expr: |
          clamp_min(
            job:errenvelope_failures:increase5m - job:errenvelope_resends:increase5m
            or job:errenvelope_failures:increase5m,
            0
          )

      # For each service and host: its operations, and the shares that failed or were abandoned.
      # There is no sample for five minutes without an operation.
      - record: job_host:errenvelope_operations:increase5m
        expr: |
          sum by (job, errenvelope_vendor, server_address) (job:errenvelope_operations:increase5m) > 0

      - record: job_host:errenvelope_failed_operations:ratio5m
        expr: |
          clamp_max(
            sum by (job, errenvelope_vendor, server_address) (job:errenvelope_failed_operations:increase5m)
              / job_host:errenvelope_operations:increase5m
            or 0 * job_host:errenvelope_operations:increase5m,
            1
          )

      - record: job_host:errenvelope_abandoned:ratio5m
        expr: |
          clamp_max(
            sum by (job, errenvelope_vendor, server_address) (job:errenvelope_abandoned:increase5m)
              / job_host:errenvelope_operations:increase5m
            or 0 * job_host:errenvelope_operations:increase5m,
            1
          )

      # The share of a limit that is left. Instances may have keys with different limits, so each
      # is divided by its own. Nothing left is a share of 0 even where the vendor gives no size.
      # A pushed gauge is not marked stale, and without the range would linger for five minutes.
      - record: job:errenvelope_rate_limit_left:min_ratio
        expr: |
          min without (instance) (
            last_over_time(errenvelope_rate_limit_remaining[2m])
              / last_over_time(errenvelope_rate_limit_limit[2m])
            or last_over_time(errenvelope_rate_limit_remaining[2m]) == 0
          )

      # One page for each host, however many services it affects. The three conditions are:
      #
      # 1. The vendor or the network fails over a fifth of all operations, and at least five.
      # 2. Most of one service's operations fail, whoever is at fault. The margin of two keeps
      #    chance from paging for a small service.
      # 3. A service makes too few calls for that, but over 80% have failed for 20 minutes. That
      #    must hold in four separate five-minute periods, so that a lone failure is not enough.
      #
      # `for` outlasts one burst, and a failure whose resend is counted a scrape later.
      - alert: VendorFailing
        expr: |
          clamp_max(
            (sum by (errenvelope_vendor, server_address) (
              job:errenvelope_failed_operations:increase5m{errenvelope_fault=~"vendor|network"}
            ) >= 5)
            / sum by (errenvelope_vendor, server_address) (job_host:errenvelope_operations:increase5m),
            1
          ) > 0.2
          or max by (errenvelope_vendor, server_address) (
            job_host:errenvelope_failed_operations:ratio5m
              > 0.5 + 2 / job_host:errenvelope_operations:increase5m
            or
            avg_over_time(job_host:errenvelope_failed_operations:ratio5m[20m]) > 0.8
              and count_over_time((job_host:errenvelope_failed_operations:ratio5m > 0.8)[30m:5m]) >= 4
          )
        for: 6m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of operations on {{ $labels.server_address }} fail"

      # Conditions 2 and 3 again, for calls that their callers stopped waiting for. A hedged request
      # abandons one call of two, or two of three, so this takes more than that. A third is enough if
      # nearly all other operations fail.
      - alert: VendorNotAnswering
        expr: |
          max by (errenvelope_vendor, server_address) (
            job_host:errenvelope_abandoned:ratio5m
              > 0.67 + 1.5 / job_host:errenvelope_operations:increase5m
            or
            job_host:errenvelope_abandoned:ratio5m > 0.33
              and job_host:errenvelope_abandoned:ratio5m + job_host:errenvelope_failed_operations:ratio5m
                > 0.85 + 1.5 / job_host:errenvelope_operations:increase5m
            or
            avg_over_time(job_host:errenvelope_abandoned:ratio5m[20m]) > 0.8
              and count_over_time((job_host:errenvelope_abandoned:ratio5m > 0.8)[30m:5m]) >= 4
          )
        for: 6m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of operations on {{ $labels.server_address }} are abandoned"

      # This and the next are warnings, since the key or the account may be one tenant's. If it is
      # the service's own, VendorFailing pages.
      #
      # A token that expires and is renewed is refused once. So it takes most of a service's
      # operations, or else ten refusals and a twentieth of them.
      - alert: VendorRefusesKey
        expr: |
          sum by (job, errenvelope_vendor, server_address) (
            job:errenvelope_failed_operations:increase5m{errenvelope_category="authentication", errenvelope_fault="caller"}
          ) / job_host:errenvelope_operations:increase5m > 0.5
          or
          (sum by (job, errenvelope_vendor, server_address) (
            job:errenvelope_failed_operations:increase5m{errenvelope_category="authentication", errenvelope_fault="caller"}
          ) >= 10) / job_host:errenvelope_operations:increase5m > 0.05
        for: 2m
        keep_firing_for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.server_address }} refuses the credentials of {{ $labels.job }}"

      # This does not pass by itself, so one is enough.
      - alert: VendorWantsPayment
        expr: |
          sum by (errenvelope_vendor, server_address, error_code) (
            job:errenvelope_failures:increase5m{errenvelope_category="billing", errenvelope_fault="caller"}
          ) > 0
        keep_firing_for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.server_address }} wants to be paid"

      - alert: VendorLimitNearlySpent
        expr: |
          min by (errenvelope_vendor, server_address, errenvelope_rate_limit_name) (
            job:errenvelope_rate_limit_left:min_ratio
          ) < 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: >-
            {{ $value | humanizePercentage }} of the {{ $labels.errenvelope_rate_limit_name }} limit
            at {{ $labels.server_address }} is left
