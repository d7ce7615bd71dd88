# The generated stream of `indep-agent demo`. Its windows are far shorter than real ones, to show alerts soon.
name: payments
topics: [payments]
time: time
publish_every: 1s
idle_after: 5s
monitors:
  record:
    fields: all
    window: 2s
    grace: 0s
  # A tie that matters enough to have its own table and heat map.
  country_acquirer:
    columns: [country, acquirer]
    window: 2s
    grace: 0s
  # `record` pools the 50,000 customers.
  customer_category:
    columns: [customer, category]
