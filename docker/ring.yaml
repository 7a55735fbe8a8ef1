# The ring of docker-compose.yml. Each port is named after its link, which is the default.
nodes: [{name: a}, {name: b}, {name: c}, {name: d}]
links:
  - {from: a, to: b, capacity: 1G}
  - {from: b, to: c, capacity: 1G}
  - {from: c, to: d, capacity: 1G}
  - {from: d, to: a, capacity: 1G}
