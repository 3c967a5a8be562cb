groups:
  - name: nestjs-kafka-transport
    rules:
      - alert: KafkaTransportDown
        expr: nestjs_kafka_health{status="down"} == 1
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.transport }} on {{ $labels.instance }} is down. getHealth() says why.'

      - alert: KafkaTransportDegraded
        expr: nestjs_kafka_health{status="degraded"} == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.transport }} on {{ $labels.instance }} is degraded. getHealth() says why.'

      - alert: KafkaLagHigh
        expr: sum by (job, group, topic) (nestjs_kafka_lag_records{topic!~".+[.]retry[.][0-9]+"}) > 10000
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.group }} is {{ $value }} records behind in {{ $labels.topic }}.'

      - alert: KafkaHandlersFailing
        expr: >-
          sum by (job, group, topic) (rate(nestjs_kafka_records_total{outcome="failed"}[5m]))
          / sum by (job, group, topic) (rate(nestjs_kafka_records_total{outcome=~"handled|failed"}[5m]))
          > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: 'Over 10% of the attempts of {{ $labels.group }} in {{ $labels.topic }} fail.'

      - alert: KafkaDeadLetters
        expr: sum by (job, group, topic) (increase(nestjs_kafka_dead_letters_total[10m])) > 0
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.group }} has dead-lettered records of {{ $labels.topic }}.'

      - alert: KafkaRecordsLost
        expr: sum by (job, group, topic) (increase(nestjs_kafka_records_total{outcome="lost"}[10m])) > 0
        labels:
          severity: critical
        annotations:
          summary: 'Kafka deleted records of {{ $labels.topic }} before {{ $labels.group }} read them.'

      - alert: KafkaCircuitOpen
        expr: min by (job, group, route) (nestjs_kafka_circuit_state{state="closed"}) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: 'The circuit of {{ $labels.route }} in {{ $labels.group }} is not closing.'

      - alert: KafkaRebalancingOften
        expr: max by (job, group) (increase(nestjs_kafka_rebalances_total[15m])) > 20
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.group }} keeps rebalancing.'

      - alert: KafkaPublishFailing
        expr: sum by (job, topic) (rate(nestjs_kafka_published_records_total{outcome="error"}[5m])) > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: 'Writes to {{ $labels.topic }} are failing.'

      - alert: KafkaRequestsFailing
        expr: >-
          sum by (job, topic) (rate(nestjs_kafka_request_duration_seconds_count{outcome="error"}[5m]))
          / sum by (job, topic) (rate(nestjs_kafka_request_duration_seconds_count[5m]))
          > 0.1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: 'Over 10% of the requests to {{ $labels.topic }} fail.'
