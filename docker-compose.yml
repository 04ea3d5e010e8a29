name: fringe-tracker

x-contained: &contained
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-fringe: &fringe
  <<: *contained
  build:
    context: .
    dockerfile: deploy/Dockerfile
  user: "10001"
  init: true
  read_only: true
  tmpfs: [/tmp]
  volumes:
    - ./deploy/testbed.toml:/etc/fringe-tracker/tracker.toml:ro
    - state:/var/lib/fringe-tracker

services:
  camera:
    <<: *fringe
    command: [fringe-sim, run, --config, /etc/fringe-tracker/tracker.toml]
    network_mode: none
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.socket(socket.AF_UNIX).connect('/var/lib/fringe-tracker/frames')"]
      interval: 10s
      start_period: 20s

  tracker:
    <<: *fringe
    command: [fringe-tracker, run, --config, /etc/fringe-tracker/tracker.toml]
    depends_on: [camera]
    ports: ["127.0.0.1:9550:9550"]
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import *; build_opener(ProxyHandler({})).open('http://127.0.0.1:9550/healthz')"]
      interval: 10s
      start_period: 120s

  prometheus:
    <<: *contained
    image: prom/prometheus:v3.5.0
    user: "65534"
    command: [--config.file=/etc/prometheus/prometheus.yml, --storage.tsdb.path=/prometheus]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - metrics:/prometheus
    ports: ["127.0.0.1:9090:9090"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/healthy"]
      interval: 10s

  grafana:
    <<: *contained
    image: grafana/grafana:12.1.0
    user: "472"
    depends_on: [prometheus]
    environment:
      # There is no account at all: whoever reaches the loopback port may look, and nobody may edit.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_SECURITY_DISABLE_INITIAL_ADMIN_CREATION: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/fringe-tracker.json
    volumes:
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    healthcheck:
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]
      interval: 10s
      start_period: 30s

volumes:
  state:
  metrics:
