name: RETAS on a simulated catalog

time_config:
  start_date: 2020-01-01T00:00:00
  end_date: 2020-01-15T00:00:00
  horizon: 7days
  exp_class: td

region_config:
  region: cells.txt
  mag_min: 3.0
  mag_max: 8.0
  mag_bin: 0.5
  depth_min: 0
  depth_max: 30

catalog: catalog.csv
model_config: models.yml
test_config: tests.yml

postprocess:
  plot_forecasts: false
  plot_catalog: false
