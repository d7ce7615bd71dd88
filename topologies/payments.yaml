# The generated stream of `indep-agent demo`. Its windows are far shorter than real ones, to show alerts soon.
name: payments
topics: [payments]
time: time
publish_every: 1s
idle_after: 5s
monitors:
  country_acquirer:
    columns: [country, acquirer]
    window: 2s
    grace: 0s
  currency_acquirer:
    columns: [currency, acquirer]
    window: 2s
    grace: 0s
  method_status:
    columns: [method, status]
    window: 2s
    grace: 0s
  category_amount:
    columns: [category, {field: amount, bins: [10, 25, 50, 100, 250]}]
    window: 2s
    grace: 0s
  device_country:
    columns: [device, country]
    window: 2s
    grace: 0s
  customer_category:
    columns: [customer, category]
