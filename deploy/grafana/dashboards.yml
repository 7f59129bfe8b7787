apiVersion: 1
providers:
  - name: rowhome
    type: file
    options:
      path: /etc/grafana/dashboards
