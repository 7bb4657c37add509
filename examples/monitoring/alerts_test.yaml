# promtool test rules alerts_test.yaml
#
# There is one sample a minute. `0+10x30` starts at 0 and adds 10 thirty times, `5x9` is ten
# samples of 5, and `_x10` is ten minutes with none.
rule_files:
  - alerts.yaml
evaluation_interval: 1m

tests:
  - name: an outage pages once for the whole fleet, and ends
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{instance="1", errenvelope_vendor="acme", server_address="a.test"}
        values: 0+10x40
      - series: errenvelope_calls_total{instance="2", errenvelope_vendor="acme", server_address="a.test"}
        values: 0+10x40
      - series: errenvelope_errors_total{instance="1", errenvelope_vendor="acme", server_address="a.test", errenvelope_fault="vendor"}
        values: _x10 6+6x14 90x15
      - series: errenvelope_errors_total{instance="2", errenvelope_vendor="acme", server_address="a.test", errenvelope_fault="network"}
        values: _x10 4+4x14 60x15
      # The vendor's other host is busy and well, and must not hide that.
      - series: errenvelope_calls_total{instance="1", errenvelope_vendor="acme", server_address="b.test"}
        values: 0+1000x40
    alert_rule_test:
      - {eval_time: 9m, alertname: VendorFailing}
      - eval_time: 20m
        alertname: VendorFailing
        exp_alerts:
          - exp_labels: {severity: critical, errenvelope_vendor: acme, server_address: a.test}
            exp_annotations: {summary: 50% of operations on a.test fail}
      - {eval_time: 30m, alertname: VendorFailing}

  - name: a firewall's block of a host without a profile is an outage, and no refused key or bill
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{server_address="a.test"}
        values: 0+10x20
      - series: errenvelope_errors_total{server_address="a.test", errenvelope_category="authentication", errenvelope_fault="network"}
        values: 0+9x20
      - series: errenvelope_errors_total{server_address="a.test", errenvelope_category="billing", errenvelope_fault="network"}
        values: 0+1x20
    alert_rule_test:
      - eval_time: 20m
        alertname: VendorFailing
        exp_alerts:
          - exp_labels: {severity: critical, server_address: a.test}
            exp_annotations: {summary: 100% of operations on a.test fail}
      - {eval_time: 20m, alertname: VendorRefusesKey}
      - {eval_time: 20m, alertname: VendorWantsPayment}

  - name: operations that keep failing page, whoever is at fault
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{server_address="denied.test"}
        values: 0+10x40
      - series: errenvelope_errors_total{server_address="denied.test", errenvelope_category="permission", errenvelope_fault="caller"}
        values: _x10 10+10x30
      # The SDK tries each operation three times.
      - series: errenvelope_calls_total{server_address="throttled.test"}
        values: 0+10x9 120+30x30
      - series: errenvelope_errors_total{server_address="throttled.test", errenvelope_category="rate_limit", errenvelope_fault="caller"}
        values: _x10 30+30x30
      - series: errenvelope_resends_total{server_address="throttled.test", errenvelope_category="rate_limit", errenvelope_fault="caller"}
        values: _x10 20+20x30
      - series: errenvelope_calls_total{server_address="spent.test"}
        values: 0+10x40
      - series: errenvelope_errors_total{server_address="spent.test", errenvelope_category="quota", errenvelope_fault="caller"}
        values: _x10 10+10x30
      - series: errenvelope_calls_total{server_address="no-model.test"}
        values: 0+10x40
      - series: errenvelope_errors_total{server_address="no-model.test", errenvelope_category="not_found", errenvelope_fault="caller"}
        values: _x10 10+10x30
      - series: errenvelope_calls_total{server_address="unpaid.test"}
        values: 0+10x40
      - series: errenvelope_errors_total{server_address="unpaid.test", errenvelope_category="billing", errenvelope_fault="caller"}
        values: _x10 10+10x30
      - series: errenvelope_calls_total{server_address="revoked.test"}
        values: 0+10x40
      - series: errenvelope_errors_total{server_address="revoked.test", errenvelope_category="authentication", errenvelope_fault="caller"}
        values: _x10 10+10x30
      # Another service uses one of these hosts without trouble, and must not hide the first.
      - series: errenvelope_calls_total{job="search", server_address="denied.test"}
        values: 0+1000x40
    alert_rule_test:
      - {eval_time: 15m, alertname: VendorFailing}
      - eval_time: 19m
        alertname: VendorFailing
        exp_alerts:
          - exp_labels: {severity: critical, server_address: denied.test}
            exp_annotations: {summary: 100% of operations on denied.test fail}
          - exp_labels: {severity: critical, server_address: throttled.test}
            exp_annotations: {summary: 100% of operations on throttled.test fail}
          - exp_labels: {severity: critical, server_address: spent.test}
            exp_annotations: {summary: 100% of operations on spent.test fail}
          - exp_labels: {severity: critical, server_address: no-model.test}
            exp_annotations: {summary: 100% of operations on no-model.test fail}
          - exp_labels: {severity: critical, server_address: unpaid.test}
            exp_annotations: {summary: 100% of operations on unpaid.test fail}
          - exp_labels: {severity: critical, server_address: revoked.test}
            exp_annotations: {summary: 100% of operations on revoked.test fail}

  - name: a host that is called every five minutes pages too, and successes end that
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{server_address="rare.test"}
        values: 1x4 2x4 3x4 4x4 5x4 6x4 7x4 8x4 9x4 10x4 11x4
      - series: errenvelope_errors_total{server_address="rare.test", errenvelope_category="permission", errenvelope_fault="caller"}
        values: _x10 1x4 2x4 3x4 4x4 5x4 6x4 7x14
      - series: errenvelope_calls_total{server_address="hung.test"}
        values: 1x4 2x4 3x4 4x4 5x4 6x4 7x4 8x4 9x4 10x4 11x4
      - series: errenvelope_abandoned_total{server_address="hung.test"}
        values: _x10 1x4 2x4 3x4 4x4 5x4 6x4 7x14
    alert_rule_test:
      - {eval_time: 25m, alertname: VendorFailing}
      - eval_time: 38m
        alertname: VendorFailing
        exp_alerts:
          - exp_labels: {severity: critical, server_address: rare.test}
            exp_annotations: {summary: 100% of operations on rare.test fail}
      - eval_time: 38m
        alertname: VendorNotAnswering
        exp_alerts:
          - exp_labels: {severity: critical, server_address: hung.test}
            exp_annotations: {summary: 100% of operations on hung.test are abandoned}
      - {eval_time: 52m, alertname: VendorFailing}
      - {eval_time: 52m, alertname: VendorNotAnswering}

  - name: an outage pages through restarts, when each process brings new series
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{instance="1", server_address="a.test"}
        values: 30+30x3 stale
      - series: errenvelope_errors_total{instance="1", server_address="a.test", errenvelope_fault="vendor"}
        values: 30+30x3 stale
      - series: errenvelope_resends_total{instance="1", server_address="a.test", errenvelope_fault="vendor"}
        values: 20+20x3 stale
      - series: errenvelope_calls_total{instance="2", server_address="a.test"}
        values: _x4 30+30x3 stale
      - series: errenvelope_errors_total{instance="2", server_address="a.test", errenvelope_fault="vendor"}
        values: _x4 30+30x3 stale
      - series: errenvelope_resends_total{instance="2", server_address="a.test", errenvelope_fault="vendor"}
        values: _x4 20+20x3 stale
      - series: errenvelope_calls_total{instance="3", server_address="a.test"}
        values: _x8 30+30x3
      - series: errenvelope_errors_total{instance="3", server_address="a.test", errenvelope_fault="vendor"}
        values: _x8 30+30x3
      - series: errenvelope_resends_total{instance="3", server_address="a.test", errenvelope_fault="vendor"}
        values: _x8 20+20x3
    alert_rule_test:
      - eval_time: 11m
        alertname: VendorFailing
        exp_alerts:
          - exp_labels: {severity: critical, server_address: a.test}
            exp_annotations: {summary: 100% of operations on a.test fail}

  - name: calls that are abandoned page, and are no failures
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{server_address="hung.test"}
        values: 0+10x40
      - series: errenvelope_abandoned_total{server_address="hung.test"}
        values: _x10 10+10x14 150x15
      # Each first attempt fails, and the caller's deadline ends the resend.
      - series: errenvelope_calls_total{server_address="late.test"}
        values: 0+10x9 110+20x14 400+10x15
      - series: errenvelope_errors_total{server_address="late.test", errenvelope_fault="vendor"}
        values: _x10 10+10x14 150x15
      - series: errenvelope_resends_total{server_address="late.test", errenvelope_fault="vendor"}
        values: _x10 10+10x14 150x15
      - series: errenvelope_abandoned_total{server_address="late.test"}
        values: _x10 10+10x14 150x15
    alert_rule_test:
      - {eval_time: 15m, alertname: VendorNotAnswering}
      - eval_time: 20m
        alertname: VendorNotAnswering
        exp_alerts:
          - exp_labels: {severity: critical, server_address: hung.test}
            exp_annotations: {summary: 100% of operations on hung.test are abandoned}
          - exp_labels: {severity: critical, server_address: late.test}
            exp_annotations: {summary: 100% of operations on late.test are abandoned}
      - {eval_time: 20m, alertname: VendorFailing}
      - {eval_time: 30m, alertname: VendorNotAnswering}

  - name: a host pages if half of its operations are throttled and the rest are abandoned
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{server_address="a.test"}
        values: 0+20x20
      - series: errenvelope_errors_total{server_address="a.test", errenvelope_fault="caller"}
        values: 0+10x20
      - series: errenvelope_abandoned_total{server_address="a.test"}
        values: 0+10x20
    alert_rule_test:
      - eval_time: 15m
        alertname: VendorNotAnswering
        exp_alerts:
          - exp_labels: {severity: critical, server_address: a.test}
            exp_annotations: {summary: 50% of operations on a.test are abandoned}

  - name: failures that retries save never page
    interval: 1m
    input_series:
      # Half of all attempts fail, and one operation in a hundred.
      - series: errenvelope_calls_total{server_address="saved.test"}
        values: 0+100x9 1099+199x30
      - series: errenvelope_errors_total{server_address="saved.test", errenvelope_fault="vendor"}
        values: _x10 100+100x30
      - series: errenvelope_resends_total{server_address="saved.test", errenvelope_fault="vendor"}
        values: _x10 99+99x30
      # Each operation fails twice, and its resends are counted a scrape later.
      - series: errenvelope_calls_total{server_address="late.test"}
        values: 0+100x9 1100 1400+300x29
      - series: errenvelope_errors_total{server_address="late.test", errenvelope_fault="vendor"}
        values: _x10 200+200x30
      - series: errenvelope_resends_total{server_address="late.test", errenvelope_fault="vendor"}
        values: _x11 200+200x29
      # The process restarts under its old name.
      - series: errenvelope_calls_total{server_address="restart.test"}
        values: 0+20x19 20+20x20
      - series: errenvelope_errors_total{server_address="restart.test", errenvelope_category="rate_limit", errenvelope_fault="caller"}
        values: 0+10x19 10+10x20
      - series: errenvelope_resends_total{server_address="restart.test", errenvelope_category="rate_limit", errenvelope_fault="caller"}
        values: 0+10x19 10+10x20
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[40m])
        eval_time: 40m
        exp_samples: []

  - name: one tenant's errors are warnings
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{server_address="a.test"}
        values: 0+100x40
      - series: errenvelope_errors_total{server_address="a.test", errenvelope_category="billing", errenvelope_fault="caller"}
        values: 0+20x40
      - series: errenvelope_calls_total{server_address="b.test"}
        values: 0+100x40
      - series: errenvelope_errors_total{server_address="b.test", errenvelope_category="authentication", errenvelope_fault="caller"}
        values: 0+20x40
    promql_expr_test:
      - expr: count_over_time(ALERTS{severity="critical", alertstate="firing"}[40m])
        eval_time: 40m
        exp_samples: []
      - expr: count by (alertname) (ALERTS{severity="warning", alertstate="firing"})
        eval_time: 40m
        exp_samples:
          - {labels: '{alertname="VendorWantsPayment"}', value: 1}
          - {labels: '{alertname="VendorRefusesKey"}', value: 1}

  - name: none of these ever pages
    interval: 1m
    input_series:
      # One failure of two calls, every five minutes.
      - series: errenvelope_calls_total{server_address="quiet.test"}
        values: 2x4 4x4 6x4 8x4 10x4 12x5
      - series: errenvelope_errors_total{server_address="quiet.test", errenvelope_fault="vendor"}
        values: 1x4 2x4 3x4 4x4 5x4 6x5
      # Many failures, but a small share.
      - series: errenvelope_calls_total{server_address="busy.test"}
        values: 0+1000x30
      - series: errenvelope_errors_total{server_address="busy.test", errenvelope_fault="vendor"}
        values: 0+50x30
      # One burst.
      - series: errenvelope_calls_total{server_address="burst.test"}
        values: 0+1x9 60+1x20
      - series: errenvelope_errors_total{server_address="burst.test", errenvelope_fault="vendor"}
        values: _x10 50x20
      # A third of lookups find nothing.
      - series: errenvelope_calls_total{server_address="lookups.test"}
        values: 0+30x30
      - series: errenvelope_errors_total{server_address="lookups.test", errenvelope_category="not_found", errenvelope_fault="caller"}
        values: 0+10x30
      # One burst, and then no calls at all.
      - series: errenvelope_calls_total{server_address="batch.test"}
        values: _x10 50x20
      - series: errenvelope_errors_total{server_address="batch.test", errenvelope_fault="vendor"}
        values: _x10 50x20
      # Every request is hedged with one more, or with two, and the losers are cancelled.
      - series: errenvelope_calls_total{server_address="hedged.test"}
        values: 0+200x30
      - series: errenvelope_abandoned_total{server_address="hedged.test"}
        values: 0+100x30
      - series: errenvelope_calls_total{server_address="hedged-twice.test"}
        values: 0+300x30
      - series: errenvelope_abandoned_total{server_address="hedged-twice.test"}
        values: 0+200x30
      # Expected errors.
      - series: errenvelope_calls_total{server_address="expected.test"}
        values: 0+30x30
      - series: errenvelope_errors_total{server_address="expected.test", errenvelope_category="authentication", errenvelope_fault="none"}
        values: 0+20x30
      - series: errenvelope_errors_total{server_address="expected.test", errenvelope_category="billing", errenvelope_fault="none"}
        values: 0+10x30
      # A token expires, and the second call has a new one.
      - series: errenvelope_calls_total{server_address="token.test"}
        values: 7x9 9x9 11x10
      - series: errenvelope_errors_total{server_address="token.test", errenvelope_category="authentication", errenvelope_fault="caller"}
        values: _x10 1x9 2x10
      # The same, with a sample taken between the two calls.
      - series: errenvelope_calls_total{server_address="slow-token.test"}
        values: _x10 1 2x19
      - series: errenvelope_errors_total{server_address="slow-token.test", errenvelope_category="authentication", errenvelope_fault="caller"}
        values: _x10 1x20
      # The same in a large fleet.
      - series: errenvelope_calls_total{server_address="tokens.test"}
        values: 0+1000x30
      - series: errenvelope_errors_total{server_address="tokens.test", errenvelope_category="authentication", errenvelope_fault="caller"}
        values: 0+10x30
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[30m])
        eval_time: 30m
        exp_samples: []

  - name: a restart loses no calls and invents none
    interval: 1m
    input_series:
      - series: errenvelope_calls_total{instance="1", server_address="same-name.test"}
        values: 1000+10x17 10+10x5
      - series: errenvelope_calls_total{instance="1", server_address="new-name.test"}
        values: 1000x17 stale
      - series: errenvelope_calls_total{instance="2", server_address="new-name.test"}
        values: _x18 10+10x5
    promql_expr_test:
      - expr: round(job:errenvelope_calls:increase5m)
        eval_time: 20m
        exp_samples:
          - {labels: '{server_address="same-name.test"}', value: 50}
          - {labels: '{server_address="new-name.test"}', value: 30}

  - name: resends are counted from the first, and across a restart
    interval: 1m
    input_series:
      - series: errenvelope_retries_total{instance="1"}
        values: 100+2x17 2+2x5
      - series: errenvelope_retries_total{instance="2"}
        values: _x18 1x5
    promql_expr_test:
      - expr: round(job:errenvelope_retries:increase5m)
        eval_time: 20m
        exp_samples:
          - {labels: "{}", value: 11}

  - name: a refused key is a warning for the service that has it
    interval: 1m
    input_series:
      # A job's only call.
      - series: errenvelope_calls_total{job="nightly", server_address="a.test"}
        values: _x10 1
      - series: errenvelope_errors_total{job="nightly", server_address="a.test", errenvelope_category="authentication", errenvelope_fault="caller"}
        values: _x10 1
      # One instance in ten has an old key.
      - series: errenvelope_calls_total{job="shop", instance="1", server_address="a.test"}
        values: 0+90x40
      - series: errenvelope_calls_total{job="shop", instance="2", server_address="a.test"}
        values: 0+10x40
      - series: errenvelope_errors_total{job="shop", instance="2", server_address="a.test", errenvelope_category="authentication", errenvelope_fault="caller"}
        values: _x10 10+10x5 60x25
      - series: errenvelope_calls_total{job="search", server_address="a.test"}
        values: 0+1000x40
    alert_rule_test:
      - {eval_time: 9m, alertname: VendorRefusesKey}
      - eval_time: 15m
        alertname: VendorRefusesKey
        exp_alerts:
          - exp_labels: {severity: warning, job: nightly, server_address: a.test}
            exp_annotations: {summary: a.test refuses the credentials of nightly}
          - exp_labels: {severity: warning, job: shop, server_address: a.test}
            exp_annotations: {summary: a.test refuses the credentials of shop}
      - {eval_time: 40m, alertname: VendorRefusesKey}

  - name: an unpaid bill is a warning at its first error and at a later one, but not for a failed scrape
    interval: 1m
    input_series:
      - series: errenvelope_errors_total{server_address="a.test", error_code="no_credit", errenvelope_category="billing", errenvelope_fault="caller"}
        values: _x10 1x29 stale 1x18 2x30
    alert_rule_test:
      - {eval_time: 9m, alertname: VendorWantsPayment}
      - eval_time: 10m
        alertname: VendorWantsPayment
        exp_alerts: &unpaid
          - exp_labels: {severity: warning, server_address: a.test, error_code: no_credit}
            exp_annotations: {summary: a.test wants to be paid}
      - {eval_time: 25m, alertname: VendorWantsPayment, exp_alerts: *unpaid}
      - {eval_time: 35m, alertname: VendorWantsPayment}
      - {eval_time: 46m, alertname: VendorWantsPayment}
      - {eval_time: 60m, alertname: VendorWantsPayment, exp_alerts: *unpaid}

  - name: a limit is nearly spent if it is at any one instance
    interval: 1m
    input_series:
      - series: errenvelope_rate_limit_remaining{instance="1", server_address="a.test", errenvelope_rate_limit_name="tokens"}
        values: 9000x9 500x9 9000x10
      - series: errenvelope_rate_limit_limit{instance="1", server_address="a.test", errenvelope_rate_limit_name="tokens"}
        values: 10000x30
      # This one has less left, but of a smaller limit.
      - series: errenvelope_rate_limit_remaining{instance="2", server_address="a.test", errenvelope_rate_limit_name="tokens"}
        values: 90x30
      - series: errenvelope_rate_limit_limit{instance="2", server_address="a.test", errenvelope_rate_limit_name="tokens"}
        values: 100x30
      # Of a limit with no size, only 0 is known to be little.
      - series: errenvelope_rate_limit_remaining{server_address="b.test", errenvelope_rate_limit_name="requests"}
        values: 1x9 0x9 1x10
    alert_rule_test:
      - {eval_time: 9m, alertname: VendorLimitNearlySpent}
      - eval_time: 15m
        alertname: VendorLimitNearlySpent
        exp_alerts:
          - exp_labels: {severity: warning, server_address: a.test, errenvelope_rate_limit_name: tokens}
            exp_annotations: {summary: 5% of the tokens limit at a.test is left}
          - exp_labels: {severity: warning, server_address: b.test, errenvelope_rate_limit_name: requests}
            exp_annotations: {summary: 0% of the requests limit at b.test is left}
      - {eval_time: 21m, alertname: VendorLimitNearlySpent}

  - name: a process that pushed two low readings and then ended is forgotten
    interval: 1m
    input_series:
      - series: errenvelope_rate_limit_remaining{server_address="a.test"}
        values: 1 1
      - series: errenvelope_rate_limit_limit{server_address="a.test"}
        values: 100 100
    alert_rule_test:
      - {eval_time: 5m, alertname: VendorLimitNearlySpent}
