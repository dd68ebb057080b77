# docker compose -f deploy/docker/compose.yaml up --build
#
# The status page is then at http://127.0.0.1:8081 and Grafana at http://127.0.0.1:3000. `--profile load` adds
# simulated viewers. Set ORIGIN=https://origin.example to use your own origin instead of the synthetic one.
name: forebay

x-forebay: &forebay
  build:
    context: ../..
    dockerfile: deploy/docker/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt:
    - no-new-privileges:true
    - seccomp=seccomp.json

services:
  origin:
    <<: *forebay
    command: [origin, --listen, "0.0.0.0:8000"]

  forebay:
    <<: *forebay
    environment:
      FOREBAY_ORIGIN: ${ORIGIN:-http://origin:8000}
      FOREBAY_STORE: /var/cache/forebay/store
      FOREBAY_STORE_SIZE: 4GiB
    volumes: ["store:/var/cache/forebay"]
    # 8443 is for TLS and HTTP/3, once a settings file gives them listeners and a certificate.
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:8081:8081", "127.0.0.1:8443:8443", "127.0.0.1:8443:8443/udp"]
    stop_grace_period: 60s
    depends_on: [origin]

  viewers:
    <<: *forebay
    profiles: [load]
    command: [load, "http://forebay:8080", --arrivals, "5", --abandon, "0.5", --duration, 1day]
    depends_on: [forebay]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ../prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./targets.yml:/etc/prometheus/targets.yml:ro
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      PROMETHEUS_URL: http://prometheus:9090
      FOREBAY_DASHBOARDS: /etc/forebay-dashboards
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/forebay-dashboards/traffic.json
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/etc/forebay-dashboards:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  store:
