global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: rowhome
    static_configs:
      - targets: ["eu:9432", "us:9432", "ap:9432"]
