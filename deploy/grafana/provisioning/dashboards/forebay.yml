# FOREBAY_DASHBOARDS is the directory of the dashboards, in Grafana's environment.
apiVersion: 1
providers:
  - name: forebay
    type: file
    options:
      path: $FOREBAY_DASHBOARDS
