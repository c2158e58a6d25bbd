# Example Prometheus alert rules for one Carport cluster, scraped under the job name "carport".
groups:
  - name: carport
    rules:
      - alert: CarportQuorumLost
        expr: carport_partitions{replicas="too_few"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} lacks a quorum of {{ $value }} partitions, so requests fail"

      - alert: CarportBlocksMissing
        expr: carport_blocks_missing > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} finds no good copy of {{ $value }} blocks; see `carport block list-errors`"

      - alert: CarportDiskFull
        expr: carport_disk_full == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The {{ $labels.disk }} disk of {{ $labels.instance }} is full, and the node refuses new data"

      - alert: CarportDiskUnreadable
        expr: carport_store_readable == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot read its own disks; see its log"

      - alert: CarportRequestsFailing
        expr: >
          sum by (instance) (rate(carport_s3_errors_total{kind="server"}[5m]))
            / sum by (instance) (rate(carport_s3_requests_total[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the S3 requests to {{ $labels.instance }} fail"

      - alert: CarportNotScraped
        expr: up{job="carport"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gives no metrics"

      - alert: CarportNodeDown
        expr: min by (peer) (carport_peer_up) == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Node {{ $labels.peer }} is down, or some other node cannot reach it"

      - alert: CarportDiskFilling
        expr: carport_disk_free_bytes / carport_disk_size_bytes < 0.15
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.disk }} disk of {{ $labels.instance }} has {{ $value | humanizePercentage }} free"

      - alert: CarportCorruptBlocks
        expr: increase(carport_blocks_corrupt_total[1d]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} found damaged blocks; check its data disk"

      - alert: CarportScrubErrors
        expr: carport_repair_items{repair="scrub", state="failed"} > 0
        labels: { severity: warning }
        annotations:
          summary: "The scrub on {{ $labels.instance }} could not replace {{ $value }} damaged blocks"

      # Two thirds of the default hint_window. After that, Merkle sync does the same work more slowly.
      - alert: CarportHintsAboutToExpire
        expr: max by (peer) (carport_hints_age_seconds) > 2 * 3600
        labels: { severity: warning }
        annotations:
          summary: "Writes have waited {{ $value | humanizeDuration }} for node {{ $labels.peer }}"

      - alert: CarportResyncStalled
        expr: carport_resync_queue > 0 and rate(carport_blocks_fetched_total[30m]) == 0
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has {{ $value }} blocks to fetch, and fetches none"

      - alert: CarportLayoutChangeStalled
        expr: max(carport_layout_version{which="newest"}) > min(carport_layout_version{which="oldest"})
        for: 6h
        labels: { severity: warning }
        annotations:
          summary: "A layout change has not finished; `carport layout history` shows what it waits for"

      - alert: CarportSlowReads
        expr: >
          histogram_quantile(0.99, sum by (instance, le)
            (rate(carport_s3_request_duration_seconds_bucket{operation=~"GetObject|HeadObject"}[10m]))) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "One read in a hundred on {{ $labels.instance }} takes {{ $value | humanizeDuration }} to begin"
