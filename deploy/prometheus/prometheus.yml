# Scrapes forebay's admin listener. The alerts and the dashboards need the job to be called forebay.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: forebay
    # One line for each router. Prometheus reads that file again when it changes.
    file_sd_configs:
      - files: [targets.yml]
