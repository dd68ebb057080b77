# Scrapes forebay's admin listener. The job may have any name.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: forebay
    # targets.yml has one line for each router. Prometheus rereads it when it changes.
    file_sd_configs:
      - files: [targets.yml]
